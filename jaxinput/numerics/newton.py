"""Newton's method for a few parameters, small enough to run once for every posterior draw."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinput.numerics.arrays import as_floats, float_type

Point = Float[Array, " parameters"]
Step = Float[Array, " directions"]

# By bits of precision. Differencing gradients compiles far faster than a second derivative.
_NUDGE = {32: 1e-2, 64: 1e-5}
_LEAST_CURVATURE = 1e-6
_NO_ROOM = 1e-5


class Chart(NamedTuple):
    """Coordinates around any point, in which a step of 1 is a large one."""

    directions: int
    move: Callable[[Point, Step], Point]
    room: Callable[[Point], tuple[ArrayLike, ArrayLike]]
    """The least and greatest steps in the first direction. The others are free."""


class _State(NamedTuple):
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
    """Climb until a step promises less than ``tolerance``, and say whether that happened."""
    precision = jnp.finfo(float_type())

    def attempt(state: _State) -> _State:
        point = chart.move(state.point, state.step)
        least, greatest = chart.room(point)
        size = _NUDGE[precision.bits]
        nudges = (
            jnp.full(chart.directions, size)
            .at[0]
            .set(jnp.where(jnp.less(greatest, size), -size, size))
        )
        heights, slopes = jax.vmap(jax.value_and_grad(lambda s: objective(chart.move(point, s))))(
            jnp.eye(chart.directions + 1, chart.directions, -1) * nudges
        )
        curvature = (slopes[0] - slopes[1:]) / nudges[:, None]
        step = _newton_step((curvature + curvature.T) / 2, slopes[0], least, greatest)
        promise = jnp.abs((step * slopes[0]).sum())
        rounding = 16 * precision.eps * (1 + jnp.abs(heights[0]))
        better = (heights[0] >= state.height - rounding) & jnp.isfinite(heights[0] + promise)
        return _State(
            state.steps + 1,
            jnp.where(better, point, state.point),
            jnp.where(better, heights[0], state.height),
            jnp.where(better, step / jnp.maximum(jnp.abs(step).max(), 1), state.step / 3),
            better & (promise < tolerance),
        )

    first = _State(
        jnp.int32(0), start, as_floats(-jnp.inf), jnp.zeros(chart.directions), jnp.bool(False)
    )
    last = jax.lax.while_loop(lambda s: (s.steps < most_steps) & ~s.converged, attempt, first)
    return chart.move(last.point, jnp.where(last.converged, last.step, 0)), last.converged


def with_derivatives(objective: Callable[[Point], Array], chart: Chart, found: Point) -> Point:
    """The maximum that was ``found``, as a function of whatever ``objective`` closes over.

    By the implicit function theorem, it moves as one Newton step would with the curvature held.
    """
    held = jax.lax.stop_gradient
    still = jnp.zeros(chart.directions)

    def height(step: Step) -> Array:
        return objective(chart.move(found, step))

    slope = jax.grad(height)(still)
    curvature = held(-jax.hessian(height)(still))
    # A maximum at the edge of its room stays there.
    room = jnp.minimum(*(jnp.abs(as_floats(end)) for end in chart.room(found)))
    reach = jnp.where(room < _NO_ROOM, 0, jnp.inf)
    return chart.move(found, _newton_step(curvature, slope - held(slope), -reach, reach))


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
