"""Inputs in time: autocorrelations against the fit's, and the arrival rate through the day."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinput.errors import InputError
from jaxinput.inference.checks.evidence import ratio
from jaxinput.inference.clock.days import by_hour
from jaxinput.inference.clock.posterior import ArrivalsPosterior
from jaxinput.inference.posterior import Posterior, check_posterior, without_summaries
from jaxinput.models.input_model import is_in_order
from jaxinput.notes import Setting
from jaxinput.report import canvas
from jaxinput.report.subject import MOST_COLUMNS, Band, Subject
from jaxinput.runtime.compiling import tuned_jit
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.log_terms import HOURS, SLOTS, WEEKDAYS, weekday

_DEFAULT_COLUMNS = 6
_LEAST_ROWS = 12
_MOST_ROWS = 10_000
_MOST_LAGS = 30
_SERIES = 200
_DRAWS = 400
_MOST_DAYS = 200


@lenient
def plot_autocorrelation(
    posterior: Posterior, columns: str | Sequence[str] | None = None
) -> Figure:
    """Plot the data's autocorrelations to lag 30, against what the fitted model would give.

    It uses the first 10,000 rows. The band holds, lag by lag, 95% of 200 series with the data's
    length and gaps: one for each posterior draw or, if rows are taken as independent, shuffles.

    Args:
        posterior: What ``ji.fit`` returned.
        columns: The names of those to plot, by default the six most autocorrelated.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If there are fewer than 12 rows, or no column varies.
    """
    subject = Subject(posterior)
    positions = subject.positions(columns, MOST_COLUMNS)
    strongest = most_autocorrelated(subject, positions)
    if not strongest:
        raise InputError(
            "There is no autocorrelation to plot. It takes a posterior, fitted to at least "
            f"{_LEAST_ROWS} rows of a column that varies."
        )
    return autocorrelation_figure(subject, positions if columns else strongest)


def most_autocorrelated(subject: Subject, positions: Sequence[int]) -> list[int]:
    if subject.posterior is None or subject.posterior.rows < _LEAST_ROWS:
        return []
    strength = (_autocorrelations(_series(subject, positions)) ** 2).sum(axis=0)
    strongest = np.argsort(-strength, kind="stable")[:_DEFAULT_COLUMNS]
    return [positions[place] for place in strongest if strength[place] > 0]


def autocorrelation_bands(subject: Subject, positions: Sequence[int]) -> tuple[np.ndarray, Band]:
    """The data's autocorrelations and the fit's, as (lags, columns)."""
    posterior = subject.posterior
    data = _series(subject, positions)
    assert posterior is not None
    if posterior.dependence.is_serial or is_in_order(posterior.model):
        bare = without_summaries(posterior)
        key = jax.random.key(0)
        series = np.asarray(_simulated(bare, key, np.array(positions), len(data)))
        series = np.where(np.isnan(data), np.nan, series)
    else:
        # Independent rows are as likely in any order, and shuffling compiles nothing.
        generator = np.random.default_rng(0)
        series = (_shuffled(generator, data) for _ in range(_SERIES))
    return _autocorrelations(data), Band.of(np.stack([_autocorrelations(s) for s in series]))


def autocorrelation_figure(subject: Subject, positions: Sequence[int]) -> Figure:
    observed, band = autocorrelation_bands(subject, positions)
    lags = np.arange(1, len(observed) + 1)
    across = min(len(positions), 3)
    down = math.ceil(len(positions) / across)
    figure = canvas.new_figure(canvas.PAGE_WIDTH * max(across, 2) / 3, 2 * down)
    for place, position in enumerate(positions):
        axes = canvas.tidy(figure.add_subplot(down, across, place + 1))
        low, centre, high = (part[:, place] for part in band)
        dots = observed[:, place]
        axes.axhline(0, color=canvas.RULE, lw=0.8)
        axes.fill_between(lags, low, high, color=canvas.BAND, lw=0)
        axes.plot(lags, centre, color=canvas.FITTED, lw=1.1)
        colours = np.where((dots < low) | (dots > high), canvas.USUAL, canvas.INK)
        axes.scatter(lags, dots, s=9, c=colours, lw=0, zorder=3)
        name = canvas.label(subject.names[position], 28)
        canvas.caption(axes, name, "rows apart", "" if place % across else "correlation")
        canvas.number_ticks(axes.xaxis, 6, whole=True)
        canvas.number_ticks(axes.yaxis, 4)
    return figure


def _series(subject: Subject, positions: Sequence[int]) -> np.ndarray:
    """The columns' first rows, with each data set's starting in row 0."""
    assert subject.posterior is not None
    sources = subject.posterior.component.sources
    values = np.full((max(s.held for s in sources), len(subject.names)), np.nan)
    start = 0
    for source in sources:
        rows = subject.values[start : start + source.held]
        values[: source.held, source.positions] = rows[:, source.positions]
        start += source.held
    return values[:_MOST_ROWS, positions]


def _shuffled(generator: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """Each column's observed cells in another order, with its gaps where they were."""
    shuffled = values.copy()
    for column in shuffled.T:
        column[~np.isnan(column)] = generator.permutation(column[~np.isnan(column)])
    return shuffled


def _autocorrelations(values: np.ndarray) -> np.ndarray:
    """At lags from 1, with a gap counted as the column's mean."""
    seen = ~np.isnan(values)
    rows = len(values)
    # Measuring from a value of its own leaves a constant column exactly 0.
    first = values[seen.argmax(axis=0), np.arange(values.shape[1])]
    shifted = np.where(seen, values.astype(float) - first, 0)
    centred = (shifted - ratio(shifted.sum(axis=0), seen.sum(axis=0))) * seen
    lags = range(min(_MOST_LAGS, rows // 4) + 1)
    sums = np.stack([np.einsum("ti,ti->i", centred[k:], centred[: rows - k]) for k in lags])
    return ratio(sums[1:], sums[0])


@tuned_jit
def _simulated(
    posterior: Posterior, key: PRNGKeyArray, positions: np.ndarray, rows: int
) -> Float[Array, "series rows columns"]:
    draw_key, sample_key = jax.random.split(key)

    def series(index: Array) -> Array:
        model = posterior.draw(draw_key, index)
        return model.sample(jax.random.fold_in(sample_key, index), rows)[:, positions]

    return jax.lax.map(series, jnp.arange(_SERIES))


@lenient
def plot_arrivals(posterior: Posterior) -> Figure:
    """Plot a log's rate of arrivals with its 95% band, and a dot for each observed hour's count.

    Args:
        posterior: What ``ji.fit`` returned for a log.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If no input follows the clock.
    """
    check_posterior("plot_arrivals", posterior)
    if not (clocks := clocks_of(posterior)):
        remedy = "Fit a log with " + Setting("cycle", "day") + "."
        raise InputError("These inputs do not follow the clock. " + remedy)
    figure = canvas.new_figure(canvas.PAGE_WIDTH, 2.6 * len(clocks))
    panels = figure.subplots(len(clocks), squeeze=False)[:, 0]
    for axes, (name, fitted) in zip(panels, clocks.items(), strict=True):
        _draw_arrivals(canvas.tidy(axes), fitted)
        canvas.caption(axes, canvas.label(name) if len(clocks) > 1 else "", y="arrivals an hour")
    return figure


def _draw_arrivals(axes: Axes, fitted: ArrivalsPosterior) -> None:
    cycle = len(fitted.levels)
    step = HOURS / SLOTS
    low, centre, high = Band.of(np.asarray(_rates(fitted)).reshape(_DRAWS, -1) / step)
    counts = by_hour(np.asarray(fitted.counts))
    exposure = by_hour(np.asarray(fitted.exposure)) * step
    is_shown = (exposure > 0.99) & (counts.any(axis=0) | (cycle > 1))
    is_early = np.cumsum(is_shown.any(axis=1)) <= _MOST_DAYS
    days, hours = np.nonzero(is_shown & is_early[:, None])
    places = days % cycle * HOURS + hours + np.random.default_rng(0).uniform(0.2, 0.8, len(days))
    axes.plot(places, counts[days, hours], ".", color=canvas.FAINT, alpha=0.6, ms=4, mew=0)
    edges = np.arange(len(centre) + 1) * step
    axes.stairs(high, edges, baseline=low, fill=True, **canvas.SHADED)
    axes.stairs(centre, edges, baseline=None, color=canvas.FITTED, lw=1.1)
    axes.set(xlim=(0, edges[-1]), ylim=(0, None))
    if cycle == 1:
        ticks = range(0, HOURS + 1, 3)
        axes.set_xticks(ticks, [f"{hour}:00" for hour in ticks])
    else:
        first = int(fitted.first_day)
        names = [
            WEEKDAYS[weekday(first + n)] if fitted.is_dated else f"day {n + 1}"
            for n in range(cycle)
        ]
        axes.set_xticks(np.arange(cycle) * HOURS, names, ha="left")


def clocks_of(posterior: Posterior) -> dict[str, ArrivalsPosterior]:
    clocks = posterior.marginals.items_where(lambda group: isinstance(group, ArrivalsPosterior))
    return {posterior.names[position]: clock for position, clock in clocks.items()}


@tuned_jit
def _rates(fitted: ArrivalsPosterior) -> jax.Array:
    return jax.lax.map(
        lambda key: fitted.draw_rates(key)[0], jax.random.split(jax.random.key(0), _DRAWS)
    )
