"""The flags that ask what more data would buy, and their answers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxinput.cli.options import by_column
from jaxinput.errors import InputError
from jaxinput.runtime.text import counted, listing, rounded

if TYPE_CHECKING:
    from jaxinput.analysis.output import Output


@dataclass(frozen=True)
class MoreDataFlags:
    width: Annotated[
        float | None, Option(help="Say how many rows would narrow an interval to this width.")
    ] = None
    spend: Annotated[
        float | None, Option(metavar="BUDGET", help="Split this among several data files.")
    ] = None
    row_costs: Annotated[
        str | None,
        Option(metavar="A=1,B=5", help="With --spend: a row's cost, by file name without ending."),
    ] = None

    def check(self, sources: list[str] | None) -> None:
        """Refuse a bad request before the work is done, rather than after."""
        from jaxinput.analysis.more_data import row_costs
        from jaxinput.numerics.arrays import check_positive

        if self.width is not None:
            check_positive("--width", self.width)
        if (self.spend is None) != (self.row_costs is None):
            raise InputError("--spend and --row-costs go together. Give both.")
        if self.spend is not None:
            check_positive("--spend", self.spend)
            row_costs(self._costs(), sources or list(self._costs()))

    def answers(self, output: "Output") -> dict[str, Any]:
        found: dict[str, Any] = {}
        if self.width is not None:
            found["rows_needed"] = output.rows_needed(self.width)
            if output._with_data.days:
                found["days_needed"] = output.days_needed(self.width)
        if self.spend is not None and any(output.shares.values()):
            found["collection"] = output.split_budget(self.spend, self._costs())._asdict()
        return found

    def sentences(self, name: str, output: "Output") -> list[str]:
        from jaxinput.analysis.result import rows_by_source

        found = self.answers(output)
        said = []
        if "days_needed" in found:
            days = counted(found["days_needed"], "day")
            said.append(f"For a width of {self.width:g} in {name}, have about {days} in all.")
        elif "rows_needed" in found:
            rows = counted(found["rows_needed"], "row")
            each = rows_by_source(output, found["rows_needed"]).items()
            rows += " in all" + (
                f": {listing(f'{n:,} of {own}' for own, n in each)}" if each else ""
            )
            said.append(f"For a width of {self.width:g} in {name}, have about {rows}.")
        if "collection" in found:
            rows, width = found["collection"].values()
            added = listing(f"{counted(n, 'row')} to {source}" for source, n in rows.items())
            said.append(f"For {name}, add {added}, and expect a width of {rounded(width, width)}.")
        return said

    def _costs(self) -> dict[Any, Any]:
        return by_column("--row-costs", self.row_costs)
