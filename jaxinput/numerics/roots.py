"""Inverting an increasing function at many points at once, with implicit gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinput.numerics.lookup import find_cell, take

Increasing = Callable[[Any, Array], Array]

# By bits of precision: after a miss of this share of a cell's height, one more secant is enough.
_LAST_MISS = {32: 2e-4, 64: 1e-8}
# From this step on every other one is a bisection, which bounds the work.
_FREE_STEPS = 6


class _Search(NamedTuple):
    steps: Array
    low: Array
    high: Array
    point: Array
    last_point: Array
    last_miss: Array
    settled: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 4))
def invert(
    function: Increasing,
    parameters: Any,
    target: Array,
    nodes: Float[Array, " nodes"],
    steps_only: bool = False,
) -> Array:
    """The least x between the first and last node at which ``function(parameters, x) ≥ target``.

    The increasing ``nodes`` give each target a bracket: the closer they are, the less work is
    left. The function may jump; say ``steps_only`` if it is flat between its jumps.
    """
    heights = function(parameters, nodes)
    cell = find_cell(heights[:-1], target)
    low = take(nodes, cell)
    high = take(nodes, cell + 1)
    under = take(heights, cell) - target
    over = take(heights, cell + 1) - target
    is_smooth = jnp.isfinite(over - under) & (not steps_only)
    tolerance = jnp.where(is_smooth, (over - under) * _LAST_MISS[jnp.finfo(nodes.dtype).bits], -1)

    def advance(search: _Search, miss: Array) -> _Search:
        point = search.point
        low = jnp.where(miss < 0, point, search.low)
        high = jnp.where(miss < 0, search.high, point)
        secant = point - (point - search.last_point) * (miss / (miss - search.last_miss))
        usable = (low < secant) & (secant < high)
        middle = _halfway(low, high)
        close = jnp.abs(miss) <= tolerance
        closed = ~((low < middle) & (middle < high))
        trusted = usable & ((search.steps < _FREE_STEPS) | (search.steps % 2 == 0))
        following = jnp.where(closed, high, jnp.where(trusted, secant, middle))
        following = jnp.where(close & ~closed, jnp.where(usable, secant, point), following)
        following = jnp.where(search.settled, point, following)
        settled = search.settled | close | closed
        return _Search(search.steps + 1, low, high, following, point, miss, settled)

    beyond = (under >= 0) | (over < 0)
    start = _Search(jnp.int32(0), low, high, jnp.where(under >= 0, low, high), low, under, beyond)
    return jax.lax.while_loop(
        lambda search: ~search.settled.all(),
        lambda search: advance(search, function(parameters, search.point) - target),
        advance(start, over),
    ).point


@invert.defjvp
def _invert_jvp(
    function: Increasing, steps_only: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    (parameters, target, nodes) = primals
    (parameter_change, target_change, _) = tangents
    root = invert(function, parameters, target, nodes, steps_only)
    height, slope = jax.jvp(lambda x: function(parameters, x), (root,), (jnp.ones_like(root),))
    _, rise = jax.jvp(lambda moved: function(moved, root), (parameters,), (parameter_change,))
    # A root inside a jump, or on a flat stretch, stays where it is.
    moves = (jnp.abs(height - target) <= 1e-3 * (1 + jnp.abs(target))) & (slope > 1e-30)
    return root, (target_change - rise) * jnp.where(moves, 1 / jnp.where(moves, slope, 1), 0)


def just_below(x: Array) -> Array:
    """The next number down, passing over those so small that a CPU takes them for 0."""
    fixed = jax.lax.stop_gradient(x)
    lower = jnp.minimum(jnp.nextafter(fixed, -jnp.inf), fixed - jnp.finfo(x.dtype).tiny)
    return jnp.where(jnp.isfinite(x), x + (lower - fixed), x)


def _halfway(low: Array, high: Array) -> Array:
    """The float with as many others below it as above, so that any bracket closes in 64 steps."""
    whole = jnp.int32 if jnp.finfo(low.dtype).bits == 32 else jnp.int64

    def rank(x: Array) -> Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(x), whole)
        return jnp.where(x < 0, -size, size)

    first = rank(low)
    last = rank(high)
    middle = (first & last) + ((first ^ last) >> 1)
    size = jax.lax.bitcast_convert_type(jnp.abs(middle), low.dtype)
    return jnp.where((low < 0) & (high > 0), 0, jnp.where(middle < 0, -size, size))
