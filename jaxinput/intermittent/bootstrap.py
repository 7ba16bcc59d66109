"""The compiled core of both tests, for items with the same numbers of periods and of demands.

Without dependence, every placing of those demands in those periods is equally likely, whatever
their sizes. The paths are such placings, so the correlation test is exact. Items whose sizes also
tie in the same pattern have one null distribution, which is computed once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.intermittent.likelihood import (
    ANGLES,
    GapInterval,
    likeliest_angle,
    likelihood_table,
    log_likelihoods,
    posterior_weights,
    size_cdf_table,
)
from jaxinput.numerics.arrays import AnyArray, as_floats
from jaxinput.numerics.interpolation import take
from jaxinput.numerics.matrices import product
from jaxinput.numerics.normal import normal_cdf
from jaxinput.numerics.streams import fast_key

COST_SCORES = np.linspace(-5, 5, 1001)
"""The scores at which an item's sizes are tabulated, to cost a target."""

_TARGET_SCORES = np.linspace(-7, 7, 71)
# Estimates, or shares of a cost, that differ by less than this are equal but for rounding.
_TIE = 1e-9


class NullPaths(NamedTuple):
    """Histories without dependence."""

    periods: AnyArray
    demands: AnyArray
    gaps: Int[AnyArray, "slots paths"]
    location: Float[AnyArray, " paths"]
    """With ``scale``: the mean and standard deviation of as many standard normal sizes."""
    scale: Float[AnyArray, " paths"]
    angles: Float[AnyArray, " paths"] | None = None
    """The arcsines of their estimates of r, where those are not the likelihood's."""


class ItemBatch(NamedTuple):
    """Items in the order of their patterns of ties, padded to a fixed number."""

    patterns: AnyArray
    levels: Int[AnyArray, "items slots"]
    """For each pattern, the number of each demand's size among the different sizes."""
    firsts: Int[AnyArray, " items+1"]
    """Each pattern's first item, and then the number of items."""
    gaps: Int[AnyArray, "items slots"]
    since: Int[AnyArray, " items"]
    service: Float[AnyArray, " items"]
    """The share of demands that the target should meet in full: 1 − h / ((h + b) p)."""
    sizes: Float[AnyArray, "items scores"]
    angles: Float[AnyArray, " items"] | None
    """The arcsines of the items' estimates of r, where those are not the likelihood's."""


class ItemResults(NamedTuple):
    r: AnyArray
    correlation_p_value: AnyArray
    operational_p_value: AnyArray
    target_score: AnyArray
    """The score of the size that meets the service level, over the correlation's posterior."""


@functools.partial(jax.jit, static_argnames=("slots", "paths"))
def draw_gaps(
    key: PRNGKeyArray, periods: AnyArray, demands: AnyArray, slots: int, paths: int
) -> Int[Array, "slots paths"]:
    """The gaps before demands that are placed at random, in more slots than there are demands."""
    key = fast_key(key)
    path = jnp.arange(paths, dtype=jnp.int32)

    def next_period(period: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        lengths, placed = state
        current = lengths.at[placed * paths + path]
        lengths = current.add(1, mode="promise_in_bounds", wrap_negative_indices=False)
        uniform = jax.random.uniform(jax.random.fold_in(key, period), (paths,), jnp.float32)
        return lengths, placed + (uniform.astype(float) * (periods - period) < demands - placed)

    start = jnp.zeros(slots * paths, jnp.int32), jnp.zeros_like(path)
    lengths = jax.lax.fori_loop(0, periods, next_period, start)[0]
    return jnp.maximum(lengths - 1, 0).reshape(slots, paths)


@functools.partial(jax.jit, static_argnames="gap_cells")
def examine(paths: NullPaths, batch: ItemBatch, gap_cells: int) -> ItemResults:
    """Estimate each item's correlation and test it both ways."""
    demands = paths.demands
    p = paths.demands / paths.periods

    def examine_pattern(pattern: Array, results: Array) -> Array:
        level = batch.levels[pattern]
        table = likelihood_table(p, level, demands, gap_cells)
        if (null := paths.angles) is None:
            null = likeliest_angle(log_likelihoods(table, level, paths.gaps, demands))

        def examine_item(item: Array, results: Array) -> Array:
            sums = log_likelihoods(table, level, batch.gaps[item][:, None], demands)
            angle = likeliest_angle(sums)[0] if batch.angles is None else batch.angles[item]
            service = batch.service[item]
            cdfs = size_cdf_table(as_floats(_TARGET_SCORES), GapInterval.of(p, batch.since[item]))
            averaged = product(cdfs, posterior_weights(sums[0], demands))
            scores = _score_reaching(jnp.column_stack([cdfs, averaged]), service)
            regrets = _regrets(batch.sizes[item], service)
            row = ItemResults(
                jnp.sin(angle),
                jnp.minimum(2 * jnp.minimum(_p_value(null, angle), _p_value(-null, -angle)), 1),
                _operational_p_value(paths, null, angle, scores[:-1], regrets),
                scores[-1],
            )
            return results.at[item].set(jnp.stack(row))

        first = batch.firsts[pattern]
        last = batch.firsts[pattern + 1]
        return jax.lax.fori_loop(first, last, examine_item, results)

    start = jnp.zeros((len(batch.since), len(ItemResults._fields)))
    return ItemResults(*jax.lax.fori_loop(0, batch.patterns, examine_pattern, start).T)


def _p_value(null: Float[AnyArray, " paths"], observed: AnyArray) -> Array:
    """Counting the data as one more path keeps the test valid with any number of paths."""
    return ((null >= observed - _TIE).sum() + 1) / (len(null) + 1)


def _operational_p_value(
    paths: NullPaths,
    null: Float[AnyArray, " paths"],
    angle: AnyArray,
    scores: Float[Array, " angles"],
    regrets: Float[Array, " scores"],
) -> Array:
    """How often estimation error alone costs as much as acting on this correlation would.

    Both costs are those under independence. A path's target errs in its correlation, and in the
    location and scale of its sizes.
    """

    def target_score(angle: AnyArray) -> Array:
        place = (angle - ANGLES[0]) / (ANGLES[1] - ANGLES[0])
        cell = jnp.clip(place.astype(jnp.int32), 0, len(ANGLES) - 2)
        return take(scores, cell) + (place - cell) * take(jnp.diff(scores), cell)

    def regret(score: Array) -> Array:
        place = jnp.round((score - COST_SCORES[0]) / (COST_SCORES[1] - COST_SCORES[0]))
        return take(regrets, jnp.clip(place, 0, len(COST_SCORES) - 1).astype(jnp.int32))

    by_chance = regret(paths.location + paths.scale * target_score(null))
    return _p_value(by_chance, regret(target_score(angle)))


def _regrets(sizes: Float[Array, " scores"], service: Array) -> Float[Array, " scores"]:
    """Each size's expected cost as a target, above the least, in a unit of the item's own.

    The cost's slope is in proportion to F(target) − service.
    """
    below = normal_cdf(as_floats(COST_SCORES[1:] + COST_SCORES[:-1]) / 2)
    costs = jnp.append(0, jnp.cumsum(jnp.diff(sizes) * (below - service)))
    middle = len(sizes) // 2
    return (costs - costs.min()) / sizes[middle]


def _score_reaching(cdfs: Float[Array, "scores curves"], level: Array) -> Float[Array, " curves"]:
    """Where each curve reaches the level. On the normal scale they are nearly straight."""
    cell = jnp.clip((cdfs < level).sum(axis=0) - 1, 0, len(_TARGET_SCORES) - 2)
    ends = jnp.take_along_axis(cdfs, jnp.stack([cell, cell + 1]), axis=0)
    low, high, wanted = ndtri(
        jnp.clip(jnp.vstack([ends, jnp.full(len(cell), level)]), _TIE, 1 - _TIE)
    )
    part = jnp.clip((wanted - low) / jnp.maximum(high - low, _TIE), 0, 1)
    return _TARGET_SCORES[0] + (_TARGET_SCORES[1] - _TARGET_SCORES[0]) * (cell + part)
