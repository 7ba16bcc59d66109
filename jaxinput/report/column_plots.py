"""Each column's histogram under its fitted band, and its Q-Q plot."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.report import canvas
from jaxinput.report.subject import ColumnFit, Subject
from jaxinput.runtime.jax_modes import lenient

_DEFAULT_COLUMNS = 12
_MOST_BAR_NAMES = 8


@lenient
def plot_columns(
    posterior: Posterior | InputModel, columns: str | Sequence[str] | None = None
) -> Figure:
    """Plot each column's histogram under its fitted distribution, beside a Q-Q plot.

    The band holds, point by point, 95% of 400 posterior draws. A very skewed positive column gets a
    log scale. Values so far out that they would squash a histogram are counted in its end bars.

    Args:
        posterior: What ``ji.fit`` returned; or an ``InputModel``, for its distributions alone.
        columns: The names of those to plot, by default the first 12.

    Returns:
        A matplotlib figure, with a row for each column.

    Raises:
        InputError: If a column is unknown.
    """
    subject = Subject(posterior)
    fits = subject.fits(subject.positions(columns, _DEFAULT_COLUMNS))
    figure = column_figure(fits, 6.5, 2.1)
    for axes, fit in zip(figure.axes[:: len(figure.axes) // len(fits)], fits, strict=True):
        canvas.caption(axes, canvas.label(fit.name), axes.get_xlabel(), "share of rows")
    return figure


def column_figure(fits: Sequence[ColumnFit], width: float, row_height: float) -> Figure:
    figure = canvas.new_figure(width, row_height * len(fits))
    ratios = [1.7, 1] if any(len(fit.observed) for fit in fits) else [1]
    grid = figure.subplots(len(fits), len(ratios), width_ratios=ratios, squeeze=False)
    ticks = 6 if width > 4 else 4
    for row, fit in zip(grid, fits, strict=True):
        _draw_histogram(canvas.tidy(row[0]), fit, ticks)
        if len(fit.observed):
            _draw_quantiles(canvas.tidy(row[1]), fit, ticks // 2 + 1)
        elif len(row) > 1:
            row[1].set_axis_off()
    return figure


def _draw_histogram(axes: Axes, fit: ColumnFit, ticks: int) -> None:
    bins = fit.bins
    low, centre, high = fit.shares
    remarks = []
    if bins.log:
        axes.set_xscale("log")
        remarks.append("log scale")
    if len(fit.observed):
        axes.stairs(bins.shares(fit.observed), bins.edges, fill=True, color=canvas.DATA, lw=0)
        axes.stairs(high, bins.edges, baseline=low, fill=True, **canvas.SHADED)
        if bins.beyond:
            remarks.append(f"{bins.beyond:,} off the scale")
    else:
        axes.stairs(centre, bins.edges, fill=True, color=canvas.BAND, lw=0)
    axes.stairs(centre, bins.edges, baseline=None, color=canvas.FITTED, lw=1.1)
    axes.set_ylim(bottom=0)

    if bins.names:
        shown = range(0, len(bins.names), math.ceil(len(bins.names) / _MOST_BAR_NAMES))
        names = [canvas.label(bins.names[bar], 14) for bar in shown]
        crowded = max(map(len, names)) * len(names) > 5 * ticks
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axes.set_xticks(shown, names, **slant, **canvas.PLAIN)
    else:
        canvas.number_ticks(axes.xaxis, ticks, bins.whole)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    canvas.caption(axes, x="; ".join(remarks))


def _draw_quantiles(axes: Axes, fit: ColumnFit, ticks: int) -> None:
    observed = np.quantile(fit.observed, fit.probabilities, method="inverted_cdf")
    low, centre, high = fit.quantiles
    if fit.bins.log:
        axes.set(xscale="log", yscale="log")
    ends = observed[[0, -1]]
    axes.fill_between(observed, low, high, **canvas.SHADED)
    axes.plot(ends, ends, color=canvas.FAINT, lw=0.7)
    axes.plot(observed, centre, "o", color=canvas.FITTED, markersize=2.4, markeredgewidth=0)
    for axis in (axes.xaxis, axes.yaxis):
        canvas.number_ticks(axis, ticks, fit.bins.whole)
    canvas.caption(axes, x="observed", y="fitted")
