"""Summaries of the inputs that a run consumed, and their expected values under any draw.

A column is cut at a few of its quantiles into the pieces of a linear spline, which sum to the
value. So a regression on their sums can follow its mean, its rank, or a threshold within it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.models.input_model import InputModel
from jaxinput.numerics.arrays import AnyArray
from jaxinput.numerics.matrices import product
from jaxinput.runtime.compiling import tuned_jit
from jaxinput.runtime.devices import batched
from jaxinput.simulation.settings import marginal_quantiles

_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9, 0.97)
PIECES = len(_KNOTS) + 1
_SHORTEST_PREFIX = 4
_PREFIX_RATIO = 1.5
# The quadrature's error then stays near a hundredth of the posterior's standard deviation.
_NODES_A_ROOT_ROW = 48
_NODE_LIMITS = (256, 8192)
_LEAST_NODES_A_SEASON = 128
_MANY_PLACES = 32
_REACH = 6.0
# In a shorter series, even one seam would change what the run is like.
_LEAST_ROTATED = 16


class Summaries(NamedTuple):
    """Over each of a run's prefixes. The last is all that the run took, even past the horizon."""

    sums: Float[np.ndarray, "*runs prefixes inputs pieces"]
    counts: Float[np.ndarray, "*runs prefixes inputs"]
    """NaN where a run read a column's distribution, and so may have sampled it unseen."""

    @staticmethod
    def of(
        rows: np.ndarray, taken: np.ndarray, knots: np.ndarray, prefixes: tuple[int, ...]
    ) -> "Summaries":
        """Of one run, which has ``taken`` so many of each column's values from ``rows``."""
        counts = np.minimum(np.array([*prefixes[:-1], len(rows)])[:, None], taken)
        sums = np.zeros((*counts.shape, PIECES))
        for column, (values, ends) in enumerate(zip(rows.T, counts.T, strict=True)):
            parts = np.split(values.astype(float), ends)[:-1]
            by_part = [pieces(part[None], knots[[column]])[0].sum(axis=1) for part in parts]
            sums[:, column] = np.cumsum(by_part, axis=0)
        return Summaries(sums, counts.astype(float))


def pieces(values: AnyArray, knots: AnyArray) -> AnyArray:
    """From (inputs, …) to (inputs, pieces, …). The outer two have no bound."""
    ends = _ends(knots).swapaxes(0, 1)
    return _between(values[:, None], ends.reshape(*ends.shape, *[1] * (values.ndim - 1)))


def _ends(knots: AnyArray) -> AnyArray:
    """Where each piece starts, stops and is 0, as (inputs, 3, pieces)."""
    xp = knots.__array_namespace__()
    endless = xp.full((len(knots), 1), xp.inf)
    each = (-endless, knots), (knots, endless), (knots[:, :1], knots)
    return xp.stack([xp.concatenate(parts, axis=1) for parts in each], axis=1)


def _between(values: AnyArray, ends: AnyArray) -> AnyArray:
    return values.__array_namespace__().clip(values, ends[0], ends[1]) - ends[2]


def prefix_sums(
    runs: Float[Array, "inputs horizon runs"], knots: Array, prefixes: tuple[int, ...]
) -> Float[Array, "runs prefixes inputs pieces"]:
    within = (jnp.arange(runs.shape[1])[:, None] < jnp.array(prefixes)).astype(runs.dtype)

    def of_column(values: Array, ends: Array) -> Array:
        # XLA's product is several times faster than its sum.
        return product(_between(values.T, ends[..., None, None]), within)

    return batched(of_column, runs[0].size)(runs, _ends(knots)).transpose(2, 3, 0, 1)


def prefix_lengths(horizon: int) -> tuple[int, ...]:
    """A simulator may read only the first rows, or pass over them as a warm-up."""
    count = max(0, int(math.log(horizon / _SHORTEST_PREFIX, _PREFIX_RATIO)))
    return tuple(round(horizon / _PREFIX_RATIO**step) for step in range(count, -1, -1))


def knots_of(model: InputModel) -> Float[np.ndarray, "inputs knots"]:
    return np.maximum.accumulate(marginal_quantiles(model, _KNOTS), axis=1)


def quadrature(rows: int, period: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores and their weights as (places, nodes), for the places in a seasonal cycle."""
    places = min(period, horizon)
    wanted = np.clip(_NODES_A_ROOT_ROW * math.sqrt(rows), *_NODE_LIMITS) / places
    least = _LEAST_NODES_A_SEASON // (4 if places > _MANY_PLACES else 1)
    nodes = 1 << (max(int(wanted), least) - 1).bit_length()
    # Places in one season get different nodes, so their errors partly cancel.
    shifts = (np.arange(places)[:, None] + 0.5) / places
    scores = _REACH * (2 * (np.arange(nodes) + shifts) / nodes - 1)
    weights = np.exp(-(scores**2) / 2)
    visits = np.bincount(np.arange(horizon) % places)
    return scores, weights * (visits / horizon / weights.sum(axis=1))[:, None]


@tuned_jit
def expected_pieces(
    shared: tuple[Array, Array, Array], models: InputModel
) -> Float[Array, "models inputs pieces"]:
    """Every dependence gives normal scores, so the marginals alone decide these."""
    knots, scores, weights = shared

    def mean_pieces(values: Array, column_knots: Array) -> Array:
        return (pieces(values[None], column_knots[None])[0] * weights).sum(axis=(1, 2))

    def expected(model: InputModel) -> Array:
        return model.component.expectations(mean_pieces, scores, knots)

    return batched(expected, scores.size)(models)


class Reordering(NamedTuple):
    """How the second run of a pair takes the first one's rows in another order.

    Each data set gets an order of its own, in which rows keep their place among the seasons.
    """

    sources: tuple[int, ...]
    """For each column, a number that it shares with those that it may depend on."""
    period: int
    is_serial: bool
    """A series is only rotated, so that it has one seam."""
    on_clock: tuple[int, ...] = ()
    """These columns stay as they are. Their summaries' expected values are approximate."""

    @property
    def has_dependence(self) -> bool:
        return self.is_serial or len(set(self.sources)) < len(self.sources)

    def rows_taken(self, counts: np.ndarray) -> np.ndarray:
        """A stream's counts, with those of dependent columns that kept pace raised to the most.

        One value of a row may end a run before the others are read. Leaving those out of the
        summaries would bias them.
        """
        is_alike = np.equal.outer(self.sources, self.sources)
        most = (is_alike * counts).max(axis=1)
        return np.where(2 * counts >= most, most, counts)

    def order(self, key: PRNGKeyArray, horizon: int) -> Int[Array, "inputs horizon"]:
        count = max(self.sources) + 1
        cycles = horizon // self.period
        unmoved = jnp.tile(jnp.arange(cycles), (count, 1))
        if self.is_serial:
            shifts = cycles * np.arange(1, count + 1) // (count + 1) * (horizon >= _LEAST_ROTATED)
            moved = (unmoved + shifts[:, None]) % max(cycles, 1)
        else:
            moved = jax.random.permutation(key, unmoved, axis=1, independent=True)
        rows = (moved[..., None] * self.period + jnp.arange(self.period)).reshape(count, -1)
        rest = jnp.tile(jnp.arange(cycles * self.period, horizon), (count, 1))
        is_held = np.isin(range(len(self.sources)), self.on_clock)[:, None]
        return jnp.where(
            is_held, jnp.arange(horizon), jnp.hstack([rows, rest])[np.array(self.sources)]
        )
