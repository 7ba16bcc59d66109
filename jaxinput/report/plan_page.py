"""The page of a catalogue's stock targets, with the evidence of dependence and the backtest."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinput.intermittent import backtesting, result
from jaxinput.report import canvas
from jaxinput.report.page import write_page
from jaxinput.runtime.files import PathLike

_LISTED_ITEMS = 100
_BINS = 20


def write_plan_page(
    path: PathLike, plan: result.Plan, backtest: backtesting.Backtest | None, **words: Any
) -> None:
    """``words`` are the title, the seed and the command."""
    with canvas.page_style():
        figure = _evidence_figure(plan)
        plot = figure and canvas.as_svg(figure)
    listed = result.leading_items(plan, _LISTED_ITEMS)
    write_page(
        path,
        "plan_page.html",
        finding=result.finding(plan),
        evidence=result.evidence(plan),
        plan=plan,
        evidence_plot=plot,
        listed=listed,
        rows=result.item_rows(listed),
        backtest=backtest and backtesting.summary(backtest),
        **words,
    )


def _evidence_figure(plan: result.Plan) -> Figure | None:
    """Each tested item's correlation by its demands, and the p-values against an even spread."""
    tested = [item for item in plan.items if not math.isnan(item.r)]
    if len(tested) < 2:
        return None
    figure = canvas.new_figure(canvas.PAGE_WIDTH, 2.9)
    estimates, spread = map(canvas.tidy, figure.subplots(1, 2))

    demands, r = np.array([(item.demands, item.r) for item in tested]).T
    modelled = np.array([item.verdict == result.MODEL for item in tested])
    correlated = np.array([item.correlated for item in tested])
    for chosen, colour, label in (
        (~modelled & ~correlated, canvas.DATA, "no evidence"),
        (~modelled & correlated, canvas.FITTED, "correlated"),
        (modelled, canvas.USUAL, "worth modelling"),
    ):
        estimates.scatter(
            demands[chosen], r[chosen], 12, colour, lw=0, label=label, rasterized=True
        )
    estimates.axhline(0, color=canvas.FAINT, lw=0.6)
    estimates.set_ylim(-1.05, 1.05)
    canvas.legend(figure, estimates, 3, "outside lower left")
    canvas.number_ticks(estimates.xaxis, 6, whole=True)
    canvas.caption(estimates, "Correlation of size and gap", "demands", "r")

    p_values = [item.correlation_p_value for item in tested]
    spread.hist(p_values, _BINS, range=(0, 1), color=canvas.DATA, edgecolor="white")
    spread.axhline(len(tested) / _BINS, lw=1, **canvas.DASHED)
    canvas.number_ticks(spread.yaxis, 5, whole=True)
    canvas.caption(spread, "The correlation test", "p-value", "items")
    return figure
