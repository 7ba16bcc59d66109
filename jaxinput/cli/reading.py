"""The flags that say how to read a data file."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxinput.cli.options import comma_list
from jaxinput.errors import InputError

if TYPE_CHECKING:
    from jaxinput.data.table import Table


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

    def read(self, path: Path, season: str | None = None, censored: Any = None) -> "Table":
        """The column ``season`` is read as categories, whatever it holds."""
        from jaxinput.data.reading import read_table

        flags = asdict(self)
        for name in ("columns", "long", "arrivals", "log"):
            flags[name] = comma_list(flags[name])
        flags["header"] = [int(r) if r.isdecimal() else r for r in comma_list(self.header)] or None
        # The condition may list values, with commas of its own.
        flags["patience"] = self.patience and self.patience.split(",", 1)
        flags["categories"] = dict(map(_category_order, self.categories or ()))
        if season is not None:
            flags["categories"].setdefault(season, [])
            flags["columns"] += [season] * (season not in (flags["columns"] or [season]))
        return read_table(path, censored=censored, **flags)


def _category_order(text: str) -> tuple[str, list[str]]:
    # The search starts after the first character, since a name may begin with =.
    split = text.find("=", 1)
    if split < 0 or not (order := comma_list(text[split + 1 :])):
        raise InputError(f"--categories takes the form size=small,medium,large, not {text!r}.")
    return text[:split].strip(), order
