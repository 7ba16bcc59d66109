"""An output's honest interval beside the usual one, and where its uncertainty comes from."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinput.analysis.intervals import Interval, span
from jaxinput.analysis.output import Output
from jaxinput.analysis.result import Result, is_for_the_truth, is_plug_in, plus_or_minus, quantity
from jaxinput.errors import InputError, check_choice
from jaxinput.report import canvas
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import counted, quoted
from jaxinput.simulation.outputs import vectors

_MOST_SHARES = 7
_AXIS_CHARACTERS = 120


@lenient
def plot_interval(
    result: Result, output: str | None = None, *, truth: float | None = None
) -> Figure:
    """Plot the interval that allows for the limited data, beside the usual one.

    Args:
        result: What ``ji.quantify`` found.
        output: Its name, if there are several. A vector, such as ``"wait"`` for ``wait[0]``,
            ``wait[1]`` and so on, is drawn as a band.
        truth: A single output's true value, if it is known, to draw as a line.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the output is unknown, or there are several and none is named.
    """
    if isinstance(result, Result) and output not in result and (found_vectors := vectors(result)):
        only = next(iter(found_vectors))
        if (output is None and len(found_vectors[only]) == len(result)) or output in found_vectors:
            return _band(result, output or only, found_vectors[output or only])
    name, found = _picked(result, output)
    level = f"{result.level * 100:g}% interval"
    plug_in = found.plug_in_interval
    bars = [(f"Usual {level}\ntakes the inputs as exact", plug_in, sum(plug_in) / 2, canvas.USUAL)]
    bars = [] if np.isnan(plug_in).any() else bars
    if not is_plug_in(result):
        title = f"Honest {level}\nallows for the limited data"
        if not is_for_the_truth(result):
            title = f"{level}\nfor the mean over the posterior"
        bars.append((title, found.interval, found.estimate, canvas.FITTED))

    figure = canvas.new_figure(canvas.PAGE_WIDTH, 0.55 + 0.62 * len(bars))
    axes = canvas.tidy(figure.subplots())
    for row, (_, interval, centre, colour) in enumerate(bars):
        _draw_interval(axes, row, interval, centre, colour)
    if truth is not None:
        axes.axvline(truth, color=canvas.INK, lw=1, linestyle=(0, (3, 2)), zorder=1)
        place = axes.get_xaxis_transform()
        axes.text(truth, 1.02, "true value", transform=place, ha="center", size=canvas.SMALL)
    axes.set_yticks(range(len(bars)), [bar[0] for bar in bars])
    axes.tick_params("y", length=0, labelsize=canvas.TEXT, labelcolor=canvas.INK, pad=8)
    axes.spines["left"].set_visible(False)
    axes.set_ylim(-0.45, len(bars) - 0.35)
    axes.margins(x=0.12)
    canvas.number_ticks(axes.xaxis, 8)
    canvas.caption(axes, x=canvas.label(quantity(result, name), 80))
    return figure


def _band(result: Result, name: str, elements: dict[str, str]) -> Figure:
    outputs = [result[element] for element in elements.values()]
    places = np.arange(len(elements))
    figure = canvas.new_figure(canvas.PAGE_WIDTH, 2.8)
    axes = canvas.tidy(figure.subplots())
    level = f"{result.level * 100:g}% interval"
    bands = [(f"Honest {level}", [own.interval for own in outputs], canvas.BAND)]
    bands = [] if is_plug_in(result) else bands
    bands.append((f"Usual {level}", [own.plug_in_interval for own in outputs], canvas.USUAL))
    for label, ends, colour in bands:
        axes.fill_between(places, *np.transpose(ends), color=colour, lw=0, alpha=0.8, label=label)
    estimates = [own.estimate for own in outputs]
    axes.plot(places, estimates, "o-", color=canvas.FITTED, lw=1, ms=2.5, label="Estimate")
    labels = [canvas.label(label, 16) for label in elements]
    step = -(-len(labels) * (2 + max(map(len, labels))) // _AXIS_CHARACTERS)
    axes.set_xticks(places[::step], labels[::step], **canvas.PLAIN)
    canvas.number_ticks(axes.yaxis, 6)
    canvas.caption(axes, y=canvas.label(quantity(result, name)))
    figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize=canvas.SMALL)
    return figure


def _draw_interval(axes: Axes, row: int, interval: Interval, centre: float, colour: str) -> None:
    axes.plot(interval, [row, row], color=colour, lw=10, solid_capstyle="butt")
    axes.plot(centre, row, "|", color=canvas.INK, markersize=15, markeredgewidth=1.2)
    axes.annotate(
        span(interval),
        (centre, row),
        xytext=(0, 11),
        textcoords="offset points",
        ha="center",
        color=colour,
        fontsize=canvas.TEXT,
        fontweight="bold",
        bbox={"facecolor": "white", "linewidth": 0, "pad": 1},
    )


@lenient
def plot_shares(result: Result, output: str | None = None) -> Figure:
    """Plot the largest shares of an output's input uncertainty. Reading them may run simulation.

    Args:
        result: What ``ji.quantify`` found.
        output: Its name, if there are several.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the output is unknown, or has no input uncertainty.
    """
    name, found = _picked(result, output)
    if not any(found.shares.values()):
        raise InputError(
            f"{name!r} has no input uncertainty to share out: the inputs were taken as exact, or "
            "do not move it."
        )
    ranked = sorted(found.shares.items(), key=lambda share: -abs(share[1]))
    # A bar for the rest is worth drawing only if it stands for two or more.
    cut = _MOST_SHARES if len(ranked) > _MOST_SHARES + 1 else len(ranked)
    bars = [
        (canvas.label(part, 26), share, found.share_errors[part], canvas.FITTED)
        for part, share in sorted(ranked[:cut], key=lambda share: -share[1])
    ]
    if rest := [share for _, share in ranked[cut:]]:
        bars.append((f"{counted(len(rest), 'other')} together", sum(rest), 0.0, canvas.DATA))
    names, shares, errors, colours = zip(*bars, strict=True)

    figure = canvas.new_figure(4.4, 0.4 + 0.21 * len(bars))
    axes = canvas.tidy(figure.subplots())
    drawn = axes.barh(np.arange(len(bars)), shares, height=0.66, color=colours)
    percentages = [
        f"{share:z.0%}{plus_or_minus(error)}".replace("-", "−")
        for share, error in zip(shares, errors, strict=True)
    ]
    axes.bar_label(drawn, percentages, padding=3, fontsize=canvas.SMALL, color=canvas.INK)
    axes.set_yticks(range(len(bars)), names, **canvas.PLAIN)
    axes.tick_params("y", length=0, labelcolor=canvas.INK, pad=8)
    axes.set_ylim(len(bars) - 0.4, -0.6)
    reach = max(shares) - min(*shares, 0)
    axes.set_xlim(min(shares) - reach / 2.5 if min(shares) < 0 else 0, max(shares) + reach / 3)
    axes.set_xticks([])
    axes.spines[:].set_visible(False)
    canvas.caption(axes, x="share of the input uncertainty, ± its standard error")
    return figure


def _picked(result: Result, name: str | None) -> tuple[str, Output]:
    if not isinstance(result, Result):
        raise InputError(f"Give the result that quantify returns, not a {type(result).__name__}.")
    if name is None:
        if len(result) > 1:
            raise InputError(f"The outputs are {quoted(result)}. Name the one to plot.")
        name = next(iter(result))
    check_choice("output", name, result)
    return name, result[name]
