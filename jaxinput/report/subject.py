"""The numbers behind the plots of a posterior, or of a model that has no data."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtr, ndtri

from jaxinput.data.roles import is_whole
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.combining import as_posterior
from jaxinput.inference.history.posterior import at_todays_level
from jaxinput.inference.methods.gaussian import MOST_INPUTS
from jaxinput.inference.posterior import Posterior, without_summaries
from jaxinput.models.input_model import InputModel, for_compiling
from jaxinput.numerics.arrays import to_device
from jaxinput.runtime.compiling import tuned_jit

MOST_COLUMNS = 200
"""How many columns the plots show."""

_DRAWS = 400
_SAMPLE_ROWS = 2000
_QUANTILES = 48
_MOST_BINS = 32
_FEW_VALUES = 6
# Positive values go on a log scale when the top 1% begins this many medians up.
_LOG_SKEW = 15


class Band(NamedTuple):
    """An estimate within its central 95% interval."""

    low: np.ndarray
    centre: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(draws: np.ndarray) -> "Band":
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        return Band(low, draws.mean(axis=0, dtype=float), high)


class Bins(NamedTuple):
    """Bars for a column. The first and the last hold everything beyond them too."""

    cuts: np.ndarray
    """The values that part the bars. A value on a cut belongs below it."""
    edges: np.ndarray
    """Where the bars are drawn."""
    names: tuple[str, ...] = ()
    """A name for each bar, if they stand for single values rather than for a scale."""
    whole: bool = False
    log: bool = False
    beyond: int = 0
    """How many values lie far outside the edges."""

    def shares(self, values: np.ndarray) -> np.ndarray:
        bars = np.searchsorted(self.cuts.astype(values.dtype), values)
        return np.bincount(bars, minlength=len(self.cuts) + 1) / len(values)


class ColumnFit(NamedTuple):
    name: str
    observed: np.ndarray
    """Empty for a model without data."""
    bins: Bins
    shares: Band
    """The fitted probability of each bar."""
    probabilities: np.ndarray
    quantiles: Band


class Subject:
    """What a plot is about. Each part is computed once, when first needed."""

    def __init__(self, source: Any) -> None:
        if not isinstance(source, Posterior | InputModel):
            raise InputError(
                "Give the posterior that fit returns, or an InputModel, not a "
                f"{type(source).__name__}."
            )
        self.source = source = at_todays_level(as_posterior(source))
        self.names = source.names
        self.posterior = source if isinstance(source, Posterior) else None

    def position(self, name: str) -> int:
        check_choice("column", name, self.names)
        return self.names.index(name)

    def positions(self, names: str | Sequence[str] | None, most: int) -> list[int]:
        """The positions of the named columns or, given no names, of the first few."""
        if not names:
            return list(range(min(most, len(self.names))))
        return [self.position(name) for name in ([names] if isinstance(names, str) else names)]

    @cached_property
    def simulated(self) -> np.ndarray:
        model = self.source.model if isinstance(self.source, Posterior) else self.source
        return np.asarray(model.sample(jax.random.key(0), _SAMPLE_ROWS))

    @cached_property
    def values(self) -> np.ndarray:
        """The data, or a sample in their place."""
        if self.posterior is None or not self.posterior.rows:
            return self.simulated
        return np.asarray(self.posterior.observations)

    @cached_property
    def correlation(self) -> np.ndarray | None:
        """Draws of the base correlation matrix, if the dependence has one to show."""
        is_independent = self.posterior and self.posterior.dependence.is_independent
        if is_independent or not 2 <= len(self.names) <= MOST_INPUTS:
            return None
        try:
            matrices = np.asarray(self.source.dependence.correlation)
        except InputError:  # the scores of a specified copula need not be jointly normal
            return None
        return matrices.reshape(-1, *matrices.shape[-2:])

    def observed(self, position: int) -> np.ndarray:
        """A column's data, of which a specified one has none."""
        column = self.values[:, position] if self.posterior and self.posterior.rows else np.empty(0)
        return column[np.isfinite(column)]

    def present(self, position: int) -> np.ndarray:
        """A column's data, or a sample in their place."""
        column = self.observed(position)
        column = column if len(column) else self.simulated[:, position]
        return column[np.isfinite(column)]

    def bins(self, position: int) -> Bins:
        labels = () if self.posterior is None else self.posterior.columns[position].labels
        return choose_bins(self.present(position), labels)

    def fits(self, positions: Sequence[int]) -> list[ColumnFit]:
        """One compiled program serves every choice of columns."""
        bins = {position: self.bins(position) for position in positions}
        cuts = np.full((len(self.names), _MOST_BINS), np.inf)
        probabilities = np.full((len(self.names), _QUANTILES), 0.5)
        for position, chosen in bins.items():
            cuts[position, : len(chosen.cuts)] = chosen.cuts
            probabilities[position] = _plotting_positions(len(self.present(position)))
        where = to_device(cuts), to_device(probabilities)
        if isinstance(self.source, Posterior):
            evaluated = _evaluate_draws(without_summaries(self.source), jax.random.key(0), *where)
        else:
            evaluated = _evaluate_model(for_compiling(self.source), *where)
        below, quantiles = (np.asarray(part).reshape(-1, *part.shape[-2:]) for part in evaluated)

        def fit(position: int) -> ColumnFit:
            reached = below[:, position, : len(bins[position].cuts)]
            return ColumnFit(
                self.names[position],
                self.observed(position),
                bins[position],
                Band.of(np.diff(reached, prepend=0, append=1)),
                probabilities[position],
                Band(*np.quantile(quantiles[:, position], [0.025, 0.5, 0.975], axis=0)),
            )

        return [fit(position) for position in positions]


def choose_bins(values: np.ndarray, labels: tuple[str, ...] = ()) -> Bins:
    values = values.astype(float)
    distinct = np.unique(values)
    whole = is_whole(values)
    if 0 < len(labels) <= _MOST_BINS:
        return _named(np.arange(len(labels)), labels)
    is_count = whole and 0 < np.ptp(distinct) < _MOST_BINS
    if len(distinct) <= _FEW_VALUES and not is_count:
        return _named(distinct, tuple(f"{value:.6g}" for value in distinct))

    count = int(np.clip(2.5 * len(values) ** (1 / 3), 6, _MOST_BINS))
    log = distinct[0] > 0 and np.quantile(values, 0.99) > _LOG_SKEW * np.median(values)
    scaled = np.log(values) if log else values
    low, high = bulk(scaled)
    beyond = int(((scaled < low) | (scaled > high)).sum())
    if log:
        edges = np.exp(np.linspace(low, high, count + 1))
    elif whole:
        # Bars that span unequal numbers of whole values would show a false comb.
        low = math.floor(low)
        span = math.ceil(high) - low + 1
        width = 1 if span <= _MOST_BINS else math.ceil(span / count)
        edges = low - 0.5 + width * np.arange(math.ceil(span / width) + 1.0)
    else:
        edges = np.linspace(low, high, count + 1)
    return Bins(edges[1:-1], edges, (), whole, bool(log), beyond)


def bulk(values: np.ndarray) -> tuple[float, float]:
    """The values' range, less any that lie so far out that they would squash the rest."""
    low, high = np.quantile(values, [0.02, 0.98], method="nearest")
    if low < high:
        values = values[np.abs(values - (low + high) / 2) <= 1.5 * (high - low)]
    return float(values.min()), float(values.max())


def _plotting_positions(count: int) -> np.ndarray:
    """A few observations' probabilities, evenly spaced in normal score so that the tails show."""
    scores = np.linspace(1, -1, _QUANTILES) * ndtri(0.5 / count)
    return (np.floor(ndtr(scores) * count) + 0.5) / count


@tuned_jit
def _evaluate_draws(
    posterior: Posterior, key: PRNGKeyArray, cuts: Array, probabilities: Array
) -> tuple[Array, Array]:
    # One draw at a time, since each is as large as the table.
    return jax.lax.map(
        lambda index: _evaluate_model(posterior.draw(key, index), cuts, probabilities),
        jnp.arange(_DRAWS),
    )


@tuned_jit
def _evaluate_model(
    model: InputModel,
    cuts: Float[Array, "inputs cuts"],
    probabilities: Float[Array, "inputs quantiles"],
) -> tuple[Array, Array]:
    quantiles = model.stack.map(lambda marginal, p: marginal.quantile(p), probabilities)
    below = model.stack.map(lambda marginal, value: marginal.cdf(value), cuts)
    return below.to_array(), quantiles.to_array()


def _named(values: np.ndarray, names: tuple[str, ...]) -> Bins:
    return Bins((values[1:] + values[:-1]) / 2, np.arange(len(values) + 1) - 0.5, names)
