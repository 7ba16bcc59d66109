"""The base correlation matrix with its uncertainty, and the chains that drew it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from jaxinput.errors import InputError
from jaxinput.inference.posterior import Posterior, pair_chains
from jaxinput.models.input_model import InputModel
from jaxinput.report import canvas
from jaxinput.report.subject import MOST_COLUMNS, Band, Subject
from jaxinput.runtime.jax_modes import lenient

_MOST_WITH_NUMBERS = 12
_MOST_TICKS = 110
_TRACES = 3
_SIGNED = LinearSegmentedColormap.from_list("signed", [canvas.USUAL, "#f7f7f5", "#14508f"])
_DOUBT = LinearSegmentedColormap.from_list("doubt", ["#ffffff", "#4a4f57"])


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
    return correlation_figure(
        subject, subject.correlation, subject.positions(columns, MOST_COLUMNS)
    )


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
                axes.text(column, row, text, ha="center", va="center", size=canvas.SMALL, c=colour)
    _name_cells(axes, names, side)
    return figure


def _name_cells(axes: Axes, names: Sequence[str], side: float) -> None:
    shown = range(0, len(names), -(-len(names) // _MOST_TICKS))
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
