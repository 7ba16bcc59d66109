"""The stations of a network, the flows between them, and its bottleneck."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from jaxinput.analysis.result import Result
from jaxinput.errors import InputError
from jaxinput.notes import Note
from jaxinput.report import canvas
from jaxinput.runtime.jax_modes import lenient
from jaxinput.simulation.network.loads import BOTTLENECK

# In inches, as the axes are.
_BOX, _CELL, _MARGIN = np.array([[1.25, 0.62], [2.1, 1.25], [1.5, 0.85]])
_LEAST_DRAWN = 0.005
_MOST_LABELLED = 40


def bottleneck_of(result: Result) -> Note | None:
    return next((note for note in result.notes if note.code == BOTTLENECK), None)


@lenient
def plot_network(result: Result) -> Figure:
    """Draw a network's stations and its bottleneck, with the flows for each 100 arrivals.

    Args:
        result: What ``ji.quantify`` found for a ``Network``.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the result is not of a network with several stations or a pool.
    """
    if not isinstance(result, Result) or (note := bottleneck_of(result)) is None:
        raise InputError("Give the result of a network with several stations, or with a pool.")
    facts = note.facts
    entering = np.array(facts["entering"])
    onward = np.array(facts["onward"])
    passing = 100 * np.array(facts["throughput"]) / max(facts["arriving"], 1e-30)
    flows = passing[:, None] * onward
    places = _places(entering, onward)
    low = places.min(axis=0) - _MARGIN
    high = places.max(axis=0) + _MARGIN
    figure = canvas.Plot(figsize=tuple(high - low), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_axis_off()
    boxes = [_station(axes, facts, number, place) for number, place in enumerate(places)]
    is_labelled = np.count_nonzero(flows >= 100 * _LEAST_DRAWN) <= _MOST_LABELLED

    def arrow(start: Any, end: Any, flow: float, bend: float = 0.0, **ends: Any) -> None:
        if flow < 100 * _LEAST_DRAWN:
            return
        style = {"connectionstyle": f"arc3,rad={bend}", "arrowstyle": "-|>", "mutation_scale": 11}
        width = 0.5 + min(flow, 150) / 45
        axes.add_patch(FancyArrowPatch(start, end, color=canvas.FAINT, lw=width, **style, **ends))
        if is_labelled:
            across = np.subtract(end, start)[::-1] * (1, -1)
            x, y = np.add(start, end) / 2 + bend * across / 2
            ground = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
            axes.text(
                x,
                y,
                f"{flow:.0f}",
                ha="center",
                va="center",
                fontsize=canvas.SMALL,
                color=canvas.INK,
                bbox=ground,
                zorder=4,
            )

    for at, place in enumerate(places):
        arrow(np.add(place, (-1.4, 0.25)), np.add(place, (-_BOX[0] / 2, 0.1)), 100 * entering[at])
        arrow(
            np.add(place, (0.45, -_BOX[1] / 2)),
            np.add(place, (0.8, -0.8)),
            passing[at] - flows[at].sum(),
        )
        arrow(
            np.add(place, (0.3, _BOX[1] / 2)),
            np.add(place, (-0.3, _BOX[1] / 2)),
            flows[at, at],
            0.9,
        )
        for to in set(np.flatnonzero(flows[at])) - {at}:
            apart = np.abs(places[to] - place) / _CELL
            is_clear = apart[0] == 1 or (apart[0] == 0 and apart[1] == 1)
            bend = 0.3 * (flows[to, at] > 0) if is_clear else 0.3
            arrow(place, places[to], flows[at, to], -bend, patchA=boxes[at], patchB=boxes[to])
    return figure


def _station(
    axes: Axes, facts: Mapping[str, Any], number: int, place: np.ndarray
) -> FancyBboxPatch:
    name = facts["stations"][number]
    pool = facts["pool_of"][number]
    busy = dict(zip(facts["stations"] + facts["pools"], facts["utilisation"], strict=True))
    is_bottleneck = facts["resource"] is not None and facts["resource"] in (name, pool)
    colour = canvas.USUAL if is_bottleneck else canvas.FITTED
    box = FancyBboxPatch(
        tuple(place - _BOX / 2),
        *_BOX,
        boxstyle="round,pad=0,rounding_size=0.08",
        fc="white",
        ec=colour,
        lw=1.2 + 1.3 * is_bottleneck,
        zorder=2,
    )
    axes.add_patch(box)
    lines = [] if busy[name] is None else [f"{busy[name]:.0%} busy"]
    lines += [f"{canvas.label(pool, 10)} {busy[pool]:.0%}"] if busy.get(pool) is not None else []
    lines = [", ".join(lines) or "no queue", *["bottleneck"] * is_bottleneck]
    style: Any = {"ha": "center", "va": "center", "zorder": 3, **canvas.PLAIN}
    x, y = place
    axes.text(x, y + 0.15, canvas.label(name, 16), fontsize=canvas.TEXT, color=canvas.INK, **style)
    axes.text(x, y - 0.11, "\n".join(lines), fontsize=canvas.SMALL, color=colour, **style)
    return box


def _places(entering: np.ndarray, onward: np.ndarray) -> np.ndarray:
    """In columns by the steps from the entrance, along each station's main way in."""
    count = len(entering)
    visits = np.linalg.lstsq(np.eye(count) - onward.T, entering)[0]
    flows = visits[:, None] * onward
    depths = np.full(count, -1)
    for _ in range(count):
        feeding = np.vstack([entering, np.where(depths[:, None] >= 0, flows, 0)])
        source, to = np.unravel_index(np.where(depths < 0, feeding, -1).argmax(), feeding.shape)
        depths[to] = depths[source - 1] + 1 if source else 0
    # A long line turns back on itself, to fit the page.
    across = max(4, int(np.sqrt(2 * depths.max())))
    band, column = np.divmod(depths, across)
    column = np.where(band % 2, across - 1 - column, column)
    rank = np.array([(depths[:at] == depths[at]).sum() for at in range(count)])
    heights = np.append(
        0, np.cumsum([rank[band == own].max() + 1 for own in range(band.max() + 1)])
    )
    return np.stack([column, -(heights[band] + rank)], axis=1) * _CELL
