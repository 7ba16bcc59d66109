"""Roots of increasing functions, and maxima by Newton's method, with implicit gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinput.numerics.arrays import as_floats, float_type
from jaxinput.numerics.interpolation import find_cell, take

Increasing = Callable[[Any, Array], Array]

# By bits of precision: after a miss of this share of a cell's height, one more secant is enough.
_LAST_MISS = {32: 2e-4, 64: 1e-8}
# From this step on every other one is a bisection, which bounds the work.
_FREE_STEPS = 6

Point = Float[Array, " parameters"]
Step = Float[Array, " directions"]

# By bits of precision. Differencing gradients compiles far faster than a second derivative.
_NUDGE = {32: 1e-2, 64: 1e-5}
_LEAST_CURVATURE = 1e-6
_NO_ROOM = 1e-5


class _Bracket(NamedTuple):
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

    def advance(search: _Bracket, miss: Array) -> _Bracket:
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
        return _Bracket(search.steps + 1, low, high, following, point, miss, settled)

    beyond = (under >= 0) | (over < 0)
    start = _Bracket(jnp.int32(0), low, high, jnp.where(under >= 0, low, high), low, under, beyond)
    return jax.lax.while_loop(
        lambda search: ~search.settled.all(),
        lambda search: advance(search, function(parameters, search.point) - target),
        advance(start, over),
    ).point


@invert.defjvp
def _invert_jvp(
    function: Increasing, steps_only: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    parameters, target, nodes = primals
    parameter_change, target_change, _ = tangents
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


class Chart(NamedTuple):
    """Coordinates around any point, in which a step of 1 is a large one."""

    directions: int
    move: Callable[[Point, Step], Point]
    room: Callable[[Point], tuple[ArrayLike, ArrayLike]]
    """The least and greatest steps in the first direction. The others are free."""


class _Ascent(NamedTuple):
    steps: Array
    point: Point
    height: Array
    step: Step
    converged: Array


def maximise(
    objective: Callable[[Point], Array],
    chart: Chart,
    start: Point,
    tolerance: ArrayLike,
    most_steps: int,
) -> tuple[Point, Bool[Array, ""]]:
    """Climb until a step promises less than ``tolerance``, and say whether that happened.

    It is Newton's method for a few parameters, small enough to run for every posterior draw.
    """
    precision = jnp.finfo(float_type())

    def attempt(state: _Ascent) -> _Ascent:
        point = chart.move(state.point, state.step)
        least, greatest = chart.room(point)
        size = _NUDGE[precision.bits]
        nudges = jnp.full(chart.directions, size)
        nudges = nudges.at[0].set(jnp.where(jnp.less(greatest, size), -size, size))
        heights, slopes = jax.vmap(jax.value_and_grad(lambda s: objective(chart.move(point, s))))(
            jnp.eye(chart.directions + 1, chart.directions, -1) * nudges
        )
        curvature = (slopes[0] - slopes[1:]) / nudges[:, None]
        step = _newton_step((curvature + curvature.T) / 2, slopes[0], least, greatest)
        promise = jnp.abs((step * slopes[0]).sum())
        rounding = 16 * precision.eps * (1 + jnp.abs(heights[0]))
        better = (heights[0] >= state.height - rounding) & jnp.isfinite(heights[0] + promise)
        return _Ascent(
            state.steps + 1,
            jnp.where(better, point, state.point),
            jnp.where(better, heights[0], state.height),
            jnp.where(better, step / jnp.maximum(jnp.abs(step).max(), 1), state.step / 3),
            better & (promise < tolerance),
        )

    first = _Ascent(
        jnp.int32(0), start, as_floats(-jnp.inf), jnp.zeros(chart.directions), jnp.bool(False)
    )
    last = jax.lax.while_loop(lambda s: (s.steps < most_steps) & ~s.converged, attempt, first)
    return chart.move(last.point, jnp.where(last.converged, last.step, 0)), last.converged


def with_derivatives(objective: Callable[[Point], Array], chart: Chart, maximum: Point) -> Point:
    """A known maximum, as a function of whatever ``objective`` closes over.

    By the implicit function theorem, it moves as one Newton step would with the curvature held.
    """
    held = jax.lax.stop_gradient
    still = jnp.zeros(chart.directions)

    def height(step: Step) -> Array:
        return objective(chart.move(maximum, step))

    slope = jax.grad(height)(still)
    curvature = held(-jax.hessian(height)(still))
    # A maximum at the edge of its room stays there.
    room = jnp.minimum(*(jnp.abs(as_floats(end)) for end in chart.room(maximum)))
    reach = jnp.where(room < _NO_ROOM, 0, jnp.inf)
    return chart.move(maximum, _newton_step(curvature, slope - held(slope), -reach, reach))


def _newton_step(curvature: Array, slope: Step, least: ArrayLike, greatest: ArrayLike) -> Step:
    """Eliminate directions from the last, so that the others adapt when the first is cut short."""
    # A pivot of the wrong sign would lead downhill.
    pivot = jnp.maximum(jnp.abs(curvature[-1, -1]), _LEAST_CURVATURE)
    if len(slope) == 1:
        step = slope / pivot
        return jnp.where(step >= greatest, greatest, jnp.where(step <= least, least, step))
    link = curvature[-1, :-1] / pivot
    reduced = curvature[:-1, :-1] - pivot * link * link[:, None]
    others = _newton_step(reduced, slope[:-1] - link * slope[-1], least, greatest)
    return jnp.append(others, slope[-1] / pivot - (link * others).sum())
