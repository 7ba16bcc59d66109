"""The calibration study on real tables: python benchmarks/real_tables.py FOLDER [NAME …]."""

import argparse
from pathlib import Path

import jax
import pandas as pd

import jaxinput as ji

DATA = Path(__file__).absolute().parents[2] / "shared" / "data"
TABLES = {
    "bakery": ("bakery.csv", {"columns": [f"series_00{n}" for n in range(1, 5)]}),
    "geyser": ("geyser.csv", {}),
    "air": (
        "AirQualityUCI.csv",
        {"columns": ["CO(GT)", "NOx(GT)", "NO2(GT)", "T"], "missing": [-200]},
    ),
    "claims": ("loss_alae.tsv", {"columns": ["loss", "alae"]}),
    # These two played no part in choosing any setting. Keep it so.
    "restaurant": ("yaz_target.csv", {}),
    "calls": ("call_centre.tsv", {"columns": ["q_time", "ser_time"]}),
}


def cells(name, folder, sets):
    file, options = TABLES[name]
    populations = {name: ji.read_table(DATA / file, **options)}
    found = ji.studies.run(
        jax.random.key(0), "calibration", folder / name, macroreps=sets, populations=populations
    )
    print(*(note for note in found.notes if note.code.startswith(("few-", "failed-"))), sep="\n")
    records, summary = found.records, found.summary.set_index(["problem", "rows", "method"])
    widths = (records["high"] - records["low"]).groupby([records[n] for n in summary.index.names])
    coverage, width = 100 * summary["coverage"].unstack(), widths.median().unstack()
    return coverage.assign(width=width["default"] / width["bootstrap"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(TABLES))
    parser.add_argument("--sets", type=int, default=200)
    given = parser.parse_args()
    table = pd.concat([cells(name, given.folder, given.sets) for name in given.names])
    print(table.round(2).to_string(), table.describe().round(2), sep="\n\n")


if __name__ == "__main__":
    main()
