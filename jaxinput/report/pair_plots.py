"""Pairs of columns in the data, beside the same pairs simulated from the fit."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinput.data.roles import is_whole
from jaxinput.errors import InputError
from jaxinput.inference.checks.evidence import centred_ranks, ratio
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.report import canvas
from jaxinput.report.bins import bulk
from jaxinput.report.subject import MOST_COLUMNS, Subject
from jaxinput.runtime.jax_modes import lenient

Pair = tuple[int, int]

_DEFAULT_PAIRS = 6
_MOST_POINTS = 1500


@lenient
def plot_pairs(
    posterior: Posterior | InputModel, pairs: Sequence[tuple[str, str]] | None = None
) -> Figure:
    """Plot up to 1,500 rows of pairs of columns, beside as many simulated from the fitted model.

    Args:
        posterior: What ``ji.fit`` returned, or an ``InputModel``.
        pairs: A list of pairs of names. By default they are up to six strongly related ones.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If a column is unknown, or fewer than two vary.
    """
    subject = Subject(posterior)
    if pairs and any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise InputError(f"Give pairs as a list, such as [('a', 'b')], not {pairs!r}.")
    chosen = [(subject.position(x), subject.position(y)) for x, y in pairs or ()]
    chosen = chosen or strong_pairs(subject, subject.positions(None, MOST_COLUMNS))
    if not chosen:
        raise InputError("There is no pair to plot: it takes two columns that vary.")
    return pair_figure(subject, chosen)


def strong_pairs(subject: Subject, positions: Sequence[int]) -> list[Pair]:
    """The pairs of highest rank correlation that share rows, with no column in more than three."""
    positions = [at for at in positions if np.isfinite(subject.values[:, at]).any()]
    if len(positions) < 2:
        return []
    ranks = centred_ranks(subject.values[:, positions].astype(float))
    ranks = ratio(ranks, np.linalg.norm(ranks, axis=0))
    varying = np.flatnonzero(ranks.any(axis=0))
    firsts, seconds = (varying[side] for side in np.triu_indices(len(varying), 1))
    seen = np.isfinite(subject.values[:, positions]).astype(float)
    firsts, seconds = (side[(seen.T @ seen)[firsts, seconds] > 0] for side in (firsts, seconds))
    pairs: list[Pair] = []
    uses: Counter[int] = Counter()
    for at in np.argsort(-np.abs(ranks.T @ ranks)[firsts, seconds], kind="stable"):
        pair = positions[int(firsts[at])], positions[int(seconds[at])]
        if len(pairs) < _DEFAULT_PAIRS and all(uses[position] < 3 for position in pair):
            pairs.append(pair)
            uses.update(pair)
    return pairs


def pair_figure(subject: Subject, pairs: Sequence[Pair]) -> Figure:
    panels = 1 if subject.posterior is None else 2
    across = min(len(pairs), 3 if panels == 1 else 2)
    down = -(-len(pairs) // across)
    figure = canvas.new_figure(canvas.PAGE_WIDTH * across / (3 if panels == 1 else 2), 2.4 * down)
    cells = figure.subfigures(down, across, squeeze=False, wspace=0.05, hspace=0.05).flat
    for cell, pair in zip(cells, pairs, strict=False):
        row = cell.subplots(1, panels, sharex=True, sharey=True, squeeze=False)[0]
        _draw_pair(row.tolist(), subject, pair)
    return figure


def _draw_pair(row: list[Axes], subject: Subject, pair: Pair) -> None:
    generator = np.random.default_rng(0)
    complete = subject.values[:, pair][np.isfinite(subject.values[:, pair]).all(axis=1)]
    # As many simulated rows as real ones, so that the clouds are equally dense.
    data = generator.permutation(complete)[:_MOST_POINTS]
    clouds = [
        ("Data", data, canvas.INK),
        ("Simulated", subject.simulated[: len(data) or _MOST_POINTS, pair], canvas.FITTED),
    ][-len(row) :]
    bins = [subject.bins(position) for position in pair]
    # Whole numbers would hide one another, so each is moved a little at random.
    jitter = 0.35 * np.array([is_whole(subject.present(position)) for position in pair])
    x, y = (canvas.label(subject.names[position], 28) for position in pair)

    for axes, (title, points, colour) in zip(row, clouds, strict=True):
        moved = points + jitter * generator.uniform(-1, 1, points.shape)
        opacity = 9 / np.sqrt(max(len(points), 125))
        canvas.tidy(axes).scatter(*moved.T, s=7, c=colour, alpha=opacity, lw=0, rasterized=True)
        canvas.caption(axes, title, x, y if axes is row[0] else "")
    axes = row[0]
    axes.set(xscale="log" if bins[0].log else "linear", yscale="log" if bins[1].log else "linear")
    for axis, limit, position, chosen in zip(
        (axes.xaxis, axes.yaxis), (axes.set_xlim, axes.set_ylim), pair, bins, strict=True
    ):
        present = subject.present(position)
        canvas.number_ticks(axis, 5, is_whole(present))
        low, high = bulk(present)
        if not chosen.log and high - low < np.ptp(present) / 2:
            limit(low - (high - low) / 10, high + (high - low) / 10)
