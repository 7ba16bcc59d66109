"""Flags that several commands share."""

import csv
import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from jaxinput.errors import InputError
from jaxinput.runtime.method_names import DEPENDENCE_METHODS

Seed = Annotated[int, Option(min=0, max=2**31 - 1, help="Seed of the random numbers.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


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


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass parameter's fields as flags, and pass the command the dataclass."""
    signature = inspect.signature(command)
    groups: dict[str, Any] = {
        name: parameter.annotation
        for name, parameter in signature.parameters.items()
        if dataclasses.is_dataclass(parameter.annotation)
    }
    flat = [parameter for name, parameter in signature.parameters.items() if name not in groups]
    for group in groups.values():
        flat += inspect.signature(group).parameters.values()

    @functools.wraps(command)
    def gathered(**flags: Any) -> None:
        for name, group in groups.items():
            flags[name] = group(**{f.name: flags.pop(f.name) for f in dataclasses.fields(group)})
        command(**flags)

    flat = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flat]
    gathered.__dict__["__signature__"] = signature.replace(parameters=flat)
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathered


def comma_list(text: str | None) -> list[str]:
    """Names apart by commas. One that holds a comma goes in double quotes."""
    return (
        [name.strip() for name in next(csv.reader([text], skipinitialspace=True))] if text else []
    )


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
