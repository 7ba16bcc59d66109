"""A backtest's plot, and its page."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinput.analysis.backtesting import Backtest, sides, summary
from jaxinput.errors import InputError, check_choice
from jaxinput.report import canvas
from jaxinput.report.page import write_page
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.jax_modes import lenient

_MOST_PANELS = 12
_MOST_LABELS = 6


@lenient
def plot_backtest(backtest: Backtest, output: str | None = None) -> Figure:
    """Plot the range at each origin, and what really came.

    Args:
        backtest: What ``ji.backtest`` found.
        output: Its name. By default, each of the first 12 has a panel.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the output is unknown.
    """
    if not isinstance(backtest, Backtest):
        raise InputError(f"Give what ji.backtest returns, not a {type(backtest).__name__}.")
    names = list(backtest.outcomes)[:_MOST_PANELS]
    if output is not None:
        check_choice("output", output, backtest.outcomes)
        names = [output]
    places = np.arange(len(backtest.origins))
    labels = (backtest.origins + 1 if backtest.dates is None else backtest.dates).astype(str)
    step = 1 + (len(places) - 1) // _MOST_LABELS
    figure = canvas.new_figure(canvas.PAGE_WIDTH, 0.7 + 1.6 * len(names))
    panels = figure.subplots(len(names), squeeze=False, sharex=True)[:, 0]
    for name, axes in zip(names, map(canvas.tidy, panels), strict=True):
        outcomes = backtest.outcomes[name]
        is_held = sides(backtest, name) == 0
        title = f"{backtest.level * 100:g}% range"
        axes.vlines(places, *backtest.ranges[name].T, color=canvas.BAND, lw=9, label=title)
        axes.plot(places, backtest.estimates[name], "_", color=canvas.FITTED, label="Estimate")
        held = {"color": canvas.INK, "ms": 4, "label": "What came"}
        axes.plot(places[is_held], outcomes[is_held], "o", **held)
        missed = {"color": canvas.USUAL, "ms": 7, "label": "What came, outside the range"}
        axes.plot(places[~is_held], outcomes[~is_held], "X", **missed)
        axes.set_xticks(places[::step], labels[::step])
        canvas.number_ticks(axes.yaxis, 4)
        canvas.caption(axes, f"{canvas.label(name)}: held at {is_held.sum()} of {len(places)}")
    panels[-1].set_xlabel("first row foretold", fontsize=canvas.SMALL, color=canvas.FAINT)
    canvas.legend(figure, panels[0], 4)
    return figure


def write_backtest_page(path: PathLike, backtest: Backtest, **words: Any) -> None:
    """``words`` are the title, the seed and the command."""
    with canvas.page_style():
        ranges = canvas.as_svg(plot_backtest(backtest))
    blocks = summary(backtest)
    write_page(path, "backtest_page.html", backtest=backtest, blocks=blocks, ranges=ranges, **words)
