"""``jaxinput fit`` and ``jaxinput sample``: from a table to a model, and back to rows."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxinput as ji
from jaxinput.cli.flags import FitFlags, Json, ReadFlags, Report, Seed
from jaxinput.cli.printing import print_json, print_text, what_was_read, write_model_report
from jaxinput.errors import InputError
from jaxinput.runtime.text import as_text, counted


def fit(
    data: Annotated[Path, Argument(metavar="DATA", help="A table with one column an input.")],
    reading: ReadFlags,
    fitting: FitFlags,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="MODEL.jxi", help="Save the posterior.")
    ] = None,
    network: Annotated[
        Path | None,
        Option(metavar="FILE.toml", help="Write the staff that a log shows, as a network to edit."),
    ] = None,
    report: Report = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Learn a posterior over input models from a table."""
    from jaxinput.cli.sources import MODEL_SUFFIX, fit_table, read_data
    from jaxinput.inference.posterior import summary
    from jaxinput.simulation.on_logs import network_of

    if output is not None and output.suffix.lower() != MODEL_SUFFIX:
        raise InputError(f"A model file's name must end in {MODEL_SUFFIX}, and {output} does not.")
    if network is not None and network.suffix.lower() != ".toml":
        raise InputError(f"A network file's name must end in .toml, and {network} does not.")
    table = read_data(data, reading, fitting)
    posterior = fit_table(table, fitting, seed)
    used = what_was_read(table)
    if output is not None:
        ji.save(posterior, output)
    if network is not None:
        network_of(posterior).to_file(network, posterior)
    if json:
        print_json(_posterior_content(posterior), posterior.notes)
    else:
        print_text(as_text([*filter(None, [used]), *summary(posterior)]), posterior.notes)
    write_model_report(
        report, posterior, title=f"Input model of {data.name}", introduction=used, seed=seed
    )


def sample(
    model: Annotated[
        Path,
        Argument(metavar="MODEL.jxi|SPEC.toml", help="A file saved by fit, or a specification."),
    ],
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="OUT.csv", help="A .csv, .tsv, .xlsx or .parquet file."),
    ],
    rows: Annotated[
        str | None,
        Option(
            "--rows", "-n", metavar="ROWS|TIME", help="How many or, for a log, a time such as 5d."
        ),
    ] = None,
    draws: Annotated[
        int | None,
        Option(min=1, help="Write the rows for each of this many posterior draws, numbered."),
    ] = None,
    timestamps: Annotated[bool, Option("--timestamps", help="Add each arrival's time.")] = False,
    rates: Annotated[
        bool, Option("--rates", help="Write hourly arrival rates, in place of rows.")
    ] = False,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Write rows of inputs drawn from a model."""
    from jaxinput.cli.sources import load_file, seed_key
    from jaxinput.data.writing import Block, write_blocks
    from jaxinput.storage.samples import sampled_blocks
    from jaxinput.storage.tables import rate_block

    if (rows is None) != rates or (rates and timestamps):
        raise InputError("Give the number of --rows, or else --rates alone.")
    source = load_file(model)
    key = seed_key(seed)
    count = 0
    if rows is None:
        layout, *blocks = rate_block(key, source, draws)
    else:
        layout, blocks = sampled_blocks(key, source, rows, draws, timestamps)

    def counting(block: Block) -> Block:
        nonlocal count
        count += len(block[0])
        return block

    notes = (*source.notes, *write_blocks(output, layout, map(counting, blocks)))
    if json:
        written = {"rows": count, "columns": layout.names}
        print_json({**written, "draws": draws, "output": str(output)}, notes)
    else:
        amount = counted(count // (draws or 1), "row")
        amount = f"about {amount}" if count != layout.rows and draws else amount
        each = "" if draws is None else f" for each of {counted(draws, 'posterior draw')}"
        print_text(f"Wrote {amount}{each} to {output}.", notes)


def _posterior_content(posterior: "ji.Posterior") -> dict[str, Any]:
    columns = [asdict(column) for column in posterior.columns]
    for column in columns:
        column["ranking"] = [
            family | {"parameters": dict(family["parameters"])} for family in column["ranking"]
        ]
    return {
        "rows": posterior.rows,
        "columns": columns,
        "dependence": posterior.dependence.name,
        **posterior.dependence.content(posterior.names),
        "convergence": posterior.convergence and asdict(posterior.convergence),
    }
