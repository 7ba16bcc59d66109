"""The flags that say what to simulate."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option


@dataclass(frozen=True)
class SimulatorFlags:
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
