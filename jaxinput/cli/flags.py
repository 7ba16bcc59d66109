"""The flags that several commands share: how to read and fit a table, and what to simulate."""

import csv
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxinput as ji
from jaxinput.errors import InputError
from jaxinput.runtime.method_names import DEPENDENCE_METHODS

Seed = Annotated[int, Option(min=0, max=2**31 - 1, help="Seed of the random numbers.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Report = Annotated[
    Path | None, Option(metavar="FILE.html", help="Also write a report, as one web page.")
]
Data = Annotated[
    list[Path],
    Argument(
        metavar="DATA|MODEL.jxi",
        help="A table, a file saved by fit or a specification; or several independent ones.",
    ),
]
Horizon = Annotated[
    Any,
    Option(
        parser=lambda given: given,
        metavar="ROWS|TIME",
        help="The rows in a run, or a time such as 5d.",
    ),
]


@dataclass(frozen=True)
class FitFlags:
    """How to fit a table."""

    marginals: Annotated[
        str,
        Option(help="empirical, auto or a family such as gamma; or by column: a=gamma,b=auto."),
    ] = "empirical"
    dependence: Annotated[str, Option(help=f"One of {', '.join(DEPENDENCE_METHODS)}.")] = "auto"
    factors: Annotated[int | None, Option(help="Fit a factor model with this many.")] = None
    nuts: Annotated[
        bool, Option("--nuts", help="Fit a factor model by NUTS, in place of Gibbs sampling.")
    ] = False
    guess: Annotated[
        str | None,
        Option(metavar="A:B=R,…", help="An expert's guess at correlations: a:b=0.6,a:c=0.3."),
    ] = None
    guess_rows: Annotated[
        float | None, Option(metavar="ROWS", help="How many rows of data that guess is worth.")
    ] = None
    order: Annotated[
        int | None, Option(metavar="ROWS", help="Fit a time series that looks this far back.")
    ] = None
    period: Annotated[
        int | None,
        Option(metavar="ROWS", help="A cycle, such as 7: each place in it has its own marginals."),
    ] = None
    season: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="A column that names each row's season, in place of --period."
        ),
    ] = None
    cycle: Annotated[
        str, Option(help="What a log's arrival rate follows: auto, day, week or none.")
    ] = "auto"
    discrete: Annotated[
        str | None, Option(metavar="A,B", help="Treat these columns as discrete.")
    ] = None
    continuous: Annotated[
        str | None, Option(metavar="A,B", help="Treat these columns as continuous.")
    ] = None
    censored: Annotated[
        str | None,
        Option(
            metavar="[COLUMN=]FLAG",
            help="A column that is 1 where a value is only a lower bound. Also 'status is S', "
            "left:FLAG, and upto:COLUMN for intervals.",
        ),
    ] = None
    scheme: Annotated[
        str, Option(help="How posterior draws are made: joint, independent or fixed.")
    ] = "joint"
    max_sweeps: Annotated[int | None, Option(help="The most sweeps of each chain.")] = None


@dataclass(frozen=True)
class ReadFlags:
    """The arguments of ``read_table``, under the same names."""

    columns: Annotated[str | None, Option(metavar="A,B", help="Use only these columns.")] = None
    missing: Annotated[
        list[str] | None,
        Option(metavar="VALUE", help="A code that means a missing cell, or none. May be repeated."),
    ] = None
    categories: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW,HIGH", help="A text column's order. May be repeated."),
    ] = None
    where: Annotated[
        list[str] | None,
        Option(
            metavar="CONDITION",
            help="Keep the rows with outcome=AGENT, type!=A,B or 'wait>0'. May be repeated.",
        ),
    ] = None
    sheet: Annotated[
        str | None,
        Option(metavar="NAME", help="A workbook's sheet, by name or number; or several, or all."),
    ] = None
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="A text file's encoding, such as cp1251.")
    ] = None
    separator: Annotated[
        str | None,
        Option(metavar="CHARACTER", help="What is between cells; or tab, space or none."),
    ] = None
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark.")] = None
    header: Annotated[
        str | None, Option(metavar="ROW[,ROW]", help="The rows that hold the names, or 0 for none.")
    ] = None
    totals: Annotated[
        bool | None, Option("--totals/--no-totals", help="The last row is a total; or no row is.")
    ] = None
    items_in_rows: Annotated[
        bool, Option("--items-in-rows", help="Each row is an item, and each column a period.")
    ] = False
    long: Annotated[
        str | None, Option(metavar="DATE,ITEM,QUANTITY", help="The columns of a long-form table.")
    ] = None
    per: Annotated[
        str | None, Option(help="Add dated rows up by day, week, month, quarter or year.")
    ] = None
    arrivals: Annotated[
        str | None,
        Option(metavar="[DATE,]TIME", help="Turn an event log's times into the gaps between them."),
    ] = None
    max_gap: Annotated[
        str | None, Option(metavar="LENGTH", help="With --arrivals: the longest gap, such as 1h.")
    ] = None
    time_unit: Annotated[str | None, Option(help="For gaps and durations: s, min, h or d.")] = None
    time_zone: Annotated[
        str | None, Option(metavar="NAME", help="A log's local clock, such as Europe/Berlin.")
    ] = None
    date_order: Annotated[str | None, Option(help="For 01/02/2024: dmy, mdy or ymd.")] = None
    clock: Annotated[str | None, Option(help="For durations such as 3:25: h:mm or m:ss.")] = None
    classes: Annotated[
        str | None, Option(metavar="COLUMN", help="Labels without an order, such as kinds of job.")
    ] = None
    counts: Annotated[
        str | None,
        Option(
            metavar="COLUMN|LAYOUT",
            help="A column of arrivals by interval; or days-in-rows or days-in-columns.",
        ),
    ] = None
    log: Annotated[
        str | None,
        Option(metavar="CASE,ACTIVITY,START,END[,QUEUED]", help="The columns of a process log."),
    ] = None
    patience: Annotated[
        str | None,
        Option(metavar="WAIT,CONDITION", help="Learn patience from waits: wait,outcome=HANG."),
    ] = None
    frequency: Annotated[
        str | None, Option(metavar="COLUMN", help="How often each row was observed.")
    ] = None
    text_as_missing: Annotated[
        bool, Option("--text-as-missing", help="Any text in a column of numbers is missing.")
    ] = False
    skip_invalid: Annotated[
        bool, Option("--skip-invalid", help="Leave out a log's missing or impossible times.")
    ] = False

    def read(self, path: Path, season: str | None = None, censored: Any = None) -> "ji.Table":
        """The column ``season`` is read as categories, whatever it holds."""
        flags = asdict(self)
        for name in ("columns", "long", "arrivals", "log"):
            flags[name] = comma_list(flags[name])
        flags["header"] = [int(r) if r.isdecimal() else r for r in comma_list(self.header)] or None
        # The condition may list values, with commas of its own.
        flags["patience"] = self.patience and self.patience.split(",", 1)
        flags["categories"] = dict(map(_category_order, self.categories or ()))
        if season is not None:
            flags["categories"].setdefault(season, [])
            if flags["columns"] and season not in flags["columns"]:
                flags["columns"].append(season)
        return ji.read_table(path, censored=censored, **flags)


@dataclass(frozen=True)
class SimulatorFlags:
    """What to simulate."""

    sim: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="inventory, ato, queue, network, or your NETWORK.toml or FILE.py:FUNCTION.",
        ),
    ] = None
    formula: Annotated[
        str | None,
        Option(metavar="TEXT", help="A formula to average over rows: 'price * max(demand-20, 0)'."),
    ] = None
    command: Annotated[
        str | None,
        Option(
            metavar="TEXT",
            help="A program that reads the CSV file {inputs} and prints its outputs. It may take "
            "{seed} too.",
        ),
    ] = None
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="A simulator's parameter: servers=2, base_stock=[5,8] or base_stock.fish=8. "
            "Several values, as in servers=2,3,4, are compared. May be repeated.",
        ),
    ] = None
    plain: Annotated[
        bool, Option("--plain", help="The function is plain Python, and takes (seed, inputs).")
    ] = False
    stream: Annotated[
        bool, Option("--stream", help="As --plain, with inputs that come without end.")
    ] = False
    workers: Annotated[
        int | None, Option(help="The processes that run plain Python or a program.")
    ] = None
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run plain Python on.")
    ] = None
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="When to stop one of their runs.")
    ] = None
    keep: Annotated[
        Path | None,
        Option(metavar="FILE", help="Keep their finished runs here, to resume or add to them."),
    ] = None

    @property
    def title(self) -> str:
        return Path(self.sim).name if self.sim else self.formula or self.command or ""


def comma_list(text: str | None) -> list[str]:
    """Names separated by commas. One that holds a comma goes in double quotes."""
    names = next(csv.reader([text or ""], skipinitialspace=True))
    return [name.strip() for name in names]


def by_column(flag: str, text: str | None) -> dict[str | None, str]:
    """Read ``a=x,b=y``. An entry that names no column is kept under None."""
    entries: dict[str | None, str] = {}
    for entry in comma_list(text):
        name, equals, value = entry.rpartition("=")
        column = name.strip() if equals else None
        if column in entries:
            what = "without a column" if column is None else f"for {column!r}"
            raise InputError(f"{flag} has two entries {what}. Write each as COLUMN=VALUE, once.")
        entries[column] = value.strip()
    return entries


def _category_order(text: str) -> tuple[str, list[str]]:
    # The search starts after the first character, since a name may begin with =.
    split = text.find("=", 1)
    if split < 0 or not (order := comma_list(text[split + 1 :])):
        raise InputError(f"--categories takes the form size=small,medium,large, not {text!r}.")
    return text[:split].strip(), order
