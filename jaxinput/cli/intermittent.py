"""``jaxinput intermittent``."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxinput as ji
from jaxinput.cli.flags import Json, ReadFlags, Report, Seed
from jaxinput.cli.printing import print_json, print_text, reworded, write_report
from jaxinput.errors import InputError
from jaxinput.notes import caution
from jaxinput.runtime.text import as_text, counted, quoted


def intermittent(
    data: Annotated[
        Path, Argument(metavar="DATA", help="Demand, with one column an item and one row a period.")
    ],
    reading: ReadFlags,
    holding: Annotated[
        float | None, Option(metavar="H", help="The cost of a unit left at the end of a period.")
    ] = None,
    backlog: Annotated[
        float | None, Option(metavar="B", help="The cost of a unit short at the end of a period.")
    ] = None,
    costs: Annotated[
        Path | None,
        Option(metavar="FILE", help="Items' own costs: their names, then holding and backlog."),
    ] = None,
    sizes: Annotated[str, Option(help="empirical, normal or lognormal.")] = "empirical",
    paths: Annotated[int, Option(help="The bootstrap paths of each test.")] = 10_000,
    fdr: Annotated[float, Option(help="The false-discovery rate across items.")] = 0.05,
    statistic: Annotated[
        str, Option(help="The tests' estimate of r: likelihood, or the paper's scores.")
    ] = "likelihood",
    outlook: Annotated[
        str, Option(help="next, in which recent periods may count for more; or long-run.")
    ] = "next",
    backtest: Annotated[
        int | None, Option(metavar="PERIODS", help="Also replay this many of the last periods.")
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="OUT.csv", help="Write every item: .csv, .xlsx, …"),
    ] = None,
    report: Report = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Set stock targets for intermittent demand, and test whether size depends on the gap."""
    from jaxinput.cli.sources import seed_key
    from jaxinput.data.demand_files import demand_table
    from jaxinput.data.writing import check_format
    from jaxinput.intermittent import backtesting, result

    if output is not None:
        check_format(output)
    table = demand_table(reading.read(data))
    chosen, cost_notes = _costs(table, {"holding": holding, "backlog": backlog}, costs)
    chosen |= {"sizes": sizes, "paths": paths, "fdr": fdr, "statistic": statistic}
    chosen["outlook"] = outlook
    replay = None
    if backtest is not None:
        replay = backtesting.backtest(seed_key(seed), table, backtest, **chosen)
    plan = ji.intermittent.plan(seed_key(seed), table, **chosen)
    plan = replace(
        plan, notes=reworded([*plan.notes, *cost_notes, *(replay.notes if replay else ())])
    )
    notes = (*plan.notes, *(ji.write_plan(plan, output) if output else ()))
    if json:
        content = asdict(plan)
        if replay:
            content["backtest"] = {k: v for k, v in asdict(replay).items() if k != "notes"}
        print_json(content, notes)
    else:
        blocks = [*result.summary(plan), *(backtesting.summary(replay) if replay else ())]
        if output:
            blocks.append(f"Wrote {counted(len(plan.items), 'item')} to {output}.")
        elif len(plan.items) > result.SHOWN_ITEMS:
            blocks.append("For every item's target and notes, give -o FILE.csv or -o FILE.xlsx.")
        print_text(as_text(blocks), notes)
    if report is not None:
        from jaxinput.report.plan_page import write_plan_page

        title = f"Stock targets for {data.name}"
        write_report(report, write_plan_page, plan=plan, backtest=replay, title=title, seed=seed)


def _costs(
    table: "ji.Table", flags: dict[str, float | None], path: Path | None
) -> tuple[dict[str, Any], list[str]]:
    """Each kind of cost, from the file where it has one and otherwise from the flag; and notes."""
    from jaxinput.data.demand_files import read_costs

    from_file, read_notes = read_costs(path) if path else ({}, ())
    if path and not any(name in listed for listed in from_file.values() for name in table.names):
        raise InputError(
            f"{path} has a cost for none of the items, which are {quoted(table.names)}. Put those "
            "names in its first column."
        )
    chosen: dict[str, Any] = {}
    notes = list(read_notes)
    for kind, flag in flags.items():
        listed = from_file.get(kind, {})
        others = [name for name in table.names if name not in listed]
        whose = f" for {quoted(others)}" if listed else ""
        if others and flag is None:
            raise InputError(
                f"There is no {kind} cost{whose}. Give --{kind}, or list it in --costs."
            )
        if others and listed:
            text = f"The costs give no {kind} cost{whose}, so --{kind} applies."
            notes.append(caution("default-cost", text))
        chosen[kind] = dict.fromkeys(others, flag) | listed if listed else flag
    return chosen, notes
