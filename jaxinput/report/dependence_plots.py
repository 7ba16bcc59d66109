"""How columns move together: pairs beside simulated ones, the correlations, and their chains."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from jaxinput.data.roles import is_whole
from jaxinput.errors import InputError
from jaxinput.inference.checks.evidence import centred_ranks, ratio
from jaxinput.inference.posterior import Posterior, pair_chains
from jaxinput.models.input_model import InputModel
from jaxinput.report import canvas
from jaxinput.report.subject import MOST_COLUMNS, Band, Subject, bulk
from jaxinput.runtime.jax_modes import lenient

Pair = tuple[int, int]

_DEFAULT_PAIRS = 6
_MOST_POINTS = 1500
_MOST_WITH_NUMBERS = 12
_MOST_TICKS = 110
_TRACES = 3
_SIGNED = LinearSegmentedColormap.from_list("signed", [canvas.USUAL, "#f7f7f5", "#14508f"])
_DOUBT = LinearSegmentedColormap.from_list("doubt", ["#ffffff", "#4a4f57"])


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
    most_across = 3 if panels == 1 else 2
    across = min(len(pairs), most_across)
    down = math.ceil(len(pairs) / across)
    figure = canvas.new_figure(canvas.PAGE_WIDTH * across / most_across, 2.4 * down)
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


@lenient
def plot_correlation(
    posterior: Posterior | InputModel, columns: Sequence[str] | None = None
) -> Figure:
    """Plot a heat map of the base correlations, which are those of the inputs' normal scores.

    They stand below the diagonal, and half the width of each one's 95% interval stands above it.

    Args:
        posterior: What ``ji.fit`` returned, or an ``InputModel``.
        columns: The names of those to plot, by default the first 200. Beyond 12, like columns are
            put together.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the model has no correlation matrix, or over 300 columns.
    """
    subject = Subject(posterior)
    if subject.correlation is None:
        raise InputError(
            "There is no correlation matrix to plot. It takes 2 to 300 columns, whose scores are "
            "jointly normal and not independent."
        )
    positions = subject.positions(columns, MOST_COLUMNS)
    return correlation_figure(subject, subject.correlation, positions)


def correlation_figure(subject: Subject, draws: np.ndarray, positions: Sequence[int]) -> Figure:
    inputs = len(positions)
    uncertain = len(draws) > 1
    band = Band.of(draws[:, positions][:, :, positions])
    order = np.arange(inputs) if inputs <= _MOST_WITH_NUMBERS else _clustered(band.centre)
    mean, doubt = (part[np.ix_(order, order)] for part in (band.centre, (band.high - band.low) / 2))
    names = [canvas.label(subject.names[positions[place]], 26) for place in order.tolist()]
    below = np.tri(inputs, k=-1, dtype=bool)

    side = min(canvas.PAGE_WIDTH - 1.2, 1.8 + 0.45 * inputs + 0.04 * max(map(len, names)))
    figure = canvas.new_figure(side + 1.2, side)
    axes = canvas.tidy(figure.subplots())
    most_doubt = max(0.2, float(doubt.max()))
    layers: list[tuple[Any, ...]] = [
        ("Base correlation", mean, below if uncertain else below | below.T, _SIGNED, -1, 1)
    ]
    if uncertain:
        layers.append(("Uncertainty, ±", doubt, below.T, _DOUBT, 0, most_doubt))
    for place, (title, cells, shown, colours, least, most) in enumerate(layers):
        image = axes.imshow(
            np.where(shown, cells, np.nan), colours, vmin=least, vmax=most, interpolation="none"
        )
        slot = axes.inset_axes((1.04, 0.55 * place, 0.1 / side + 0.01, 0.45 if uncertain else 1))
        bar = figure.colorbar(image, cax=slot)
        bar.set_label(title, fontsize=canvas.SMALL, color=canvas.FAINT)
        canvas.tidy(slot)
        canvas.number_ticks(slot.yaxis, 4)
        if inputs <= _MOST_WITH_NUMBERS:
            for row, column in np.argwhere(shown):
                value = cells[row, column]
                text = f"{'±' if place else ''}{value:z.2f}".replace("-", "−")
                colour = "white" if abs(value) > 0.65 * most else canvas.INK
                canvas.centred(axes, (column, row), text, colour)
    _name_cells(axes, names, side)
    return figure


def _name_cells(axes: Axes, names: Sequence[str], side: float) -> None:
    shown = range(0, len(names), math.ceil(len(names) / _MOST_TICKS))
    style = {"fontsize": min(canvas.SMALL + 0.5, 60 * side / len(shown)), **canvas.PLAIN}
    slant = 40 if len(names) <= 2 * _MOST_WITH_NUMBERS else 90
    anchor = {"ha": "right", "va": "top" if slant < 90 else "center", "rotation_mode": "anchor"}
    axes.set_xticks(shown, [names[i] for i in shown], rotation=slant, **anchor, **style)
    axes.set_yticks(shown, [names[i] for i in shown], **style)
    axes.tick_params(length=0, pad=4, labelcolor=canvas.INK)
    axes.spines[:].set_visible(False)


def _clustered(correlation: np.ndarray) -> np.ndarray:
    from scipy.cluster.hierarchy import leaves_list, linkage

    distances = np.maximum(1 - correlation[np.triu_indices(len(correlation), 1)], 0)
    return leaves_list(linkage(distances, "average", optimal_ordering=True))


@lenient
def plot_chains(posterior: Posterior) -> Figure:
    """Plot every chain's draws of the three correlations on which the chains agree least.

    Args:
        posterior: What ``ji.fit`` returned.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the fit estimated no correlation.
    """
    from numpyro.diagnostics import split_gelman_rubin

    if not isinstance(posterior, Posterior):
        raise InputError("Only the posterior that fit returns has chains.")
    pairs, chains = pair_chains(posterior)
    # A constant column's correlations, and those of twins, never move.
    moving = np.flatnonzero(np.ptp(chains, axis=1).min(axis=0) > 1e-6)
    if not len(moving):
        raise InputError("This fit has no chains to show, since no correlation was estimated.")
    r_hat = split_gelman_rubin(chains[..., moving])
    worst = np.argsort(-r_hat)[:_TRACES]
    figure = canvas.new_figure(canvas.PAGE_WIDTH, 2.3)
    for axes, at in zip(figure.subplots(1, len(worst), squeeze=False)[0], worst, strict=True):
        canvas.tidy(axes).plot(chains[..., moving[at]].T, lw=0.6, alpha=0.75)
        title = " with ".join(canvas.label(name, 16) for name in pairs[moving[at]])
        canvas.caption(axes, title, f"draw kept; R-hat {r_hat[at]:.3f}", "base correlation")
        canvas.number_ticks(axes.yaxis, 4)
        axes.margins(x=0)
    return figure
