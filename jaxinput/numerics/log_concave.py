"""Tails and quantiles of the gamma and beta distributions, differentiable in their shapes.

The logarithm of a gamma variable and the logit of a beta variable have log-concave densities. So
one short quadrature gives either tail at any shape, and Newton's method inverts it from any start.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxinput.numerics.arrays import as_floats, float_type
from jaxinput.numerics.interpolation import ScoreCurve, score_grid
from jaxinput.numerics.normal import normal_log_density, normal_log_tails
from jaxinput.numerics.quadrature import legendre_rule
from jaxinput.numerics.special import LOG_ROOT_TWO_PI, log_complement, log_ratio, stirling_remainder

# By bits of precision: a tail's nodes, and the fall in log density at which it is cut off.
_TAIL_RULES = {32: (16, 17.0), 64: (36, 32.0)}
# Halley's step cubes a miss, so one of this size in a log tail is the last.
_LAST_MISS = {32: 1e-2, 64: 5e-4}
_MOST_STEPS = 40


class LogConcave(eqx.Module):
    """A log-concave density of t, with its mode at 0. A ``side`` is −1 for below, 1 for above."""

    nodes_a_unit: ClassVar[int]

    @abc.abstractmethod
    def log_peak(self) -> Array:
        """The log density at the mode."""

    @abc.abstractmethod
    def fall(self, t: Array, step: Array) -> Array:
        """The log density at t less that at t + step."""

    @abc.abstractmethod
    def steepness(self, t: Array) -> Array:
        """Minus the slope of the log density."""

    def log_density(self, t: Array) -> Array:
        return self.log_peak() - self.fall(as_floats(0), t)

    def log_tails(self, t: Array) -> tuple[Array, Array]:
        """The logarithms of the masses below and above t."""
        outer = self.log_density(t) + self.log_mills_ratio(t, jnp.where(t < 0, -1, 1))
        inner = log_complement(outer)
        return jnp.where(t < 0, outer, inner), jnp.where(t < 0, inner, outer)

    def from_score(self, score: Array) -> Array:
        return self.quantiles()(score)

    def quantiles(self) -> ScoreCurve:
        """The function from a normal score to t."""
        grid = as_floats(score_grid(self.nodes_a_unit))
        values = _grid_quantiles(self)
        slopes = jnp.exp(normal_log_density(grid) - self.log_density(values))
        curvatures = slopes * (self.steepness(values) * slopes - grid)
        return ScoreCurve(values, slopes, curvatures)

    def log_mills_ratio(self, t: Array, side: Array) -> Array:
        """The log of the mass beyond t, away from the mode, over the density at t."""
        nodes, depth = _TAIL_RULES[jnp.finfo(float_type()).bits]
        fixed, start = jax.lax.stop_gradient((self, t))
        # Nodes spread out geometrically, as a small shape has a sharp bend and then a long tail.
        span = jnp.log1p(fixed.distance_to_fall(start, side, depth))

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            place, weight = node
            fall = self.fall(t, side * jnp.expm1(span * place))
            return total + weight * jnp.exp(span * place - fall), None

        places, weights = map(as_floats, legendre_rule(nodes))
        return jnp.log(span * jax.lax.scan(add, jnp.zeros_like(span), (places, weights))[0])

    def distance_to_fall(self, t: Array, side: Array, depth: Array | float) -> Array:
        """Roughly how far outwards from t the log density is lower by ``depth``."""

        def improve(_: Array, distance: Array) -> Array:
            # Newton's method on logarithmic axes, where the fall is nearly straight.
            step = side * distance
            fall = self.fall(t, step)
            return distance * (depth / fall) ** (fall / (step * self.steepness(t + step)))

        steepness, bend = jax.jvp(self.steepness, (t,), (jnp.ones_like(t),))
        guess = jnp.minimum(depth / jnp.abs(steepness), jnp.sqrt(2 * depth / jnp.abs(bend)))
        return jax.lax.fori_loop(0, 4, improve, jnp.minimum(guess, 5))


class LogGamma(LogConcave):
    """t = log(X / shape), for a gamma variable X of unit scale."""

    shape: Array
    nodes_a_unit: ClassVar[int] = 8

    def log_peak(self) -> Array:
        return jnp.log(self.shape) / 2 - LOG_ROOT_TWO_PI - stirling_remainder(self.shape)

    def fall(self, t: Array, step: Array) -> Array:
        return self.shape * (jnp.exp(t) * jnp.expm1(step) - step)

    def steepness(self, t: Array) -> Array:
        return self.shape * jnp.expm1(t)


class LogitBeta(LogConcave):
    """t = logit(X) − log(a / b), for a beta variable X."""

    a: Array
    b: Array
    nodes_a_unit: ClassVar[int] = 16

    def log_peak(self) -> Array:
        a = self.a
        b = self.b
        remainder = stirling_remainder(a + b) - stirling_remainder(a) - stirling_remainder(b)
        return jnp.log(a / (a + b) * b) / 2 - LOG_ROOT_TWO_PI + remainder

    def fall(self, t: Array, step: Array) -> Array:
        sign, share, shape = self._from_nearer_end(t)
        step = sign * step
        # Past 80 the exponential would overflow, and its logarithm is straight.
        growth = jnp.log1p(share * jnp.expm1(jnp.minimum(step, 80))) + jnp.maximum(step - 80, 0)
        return (self.a + self.b) * growth - shape * step

    def steepness(self, t: Array) -> Array:
        sign, share, shape = self._from_nearer_end(t)
        return sign * ((self.a + self.b) * share - shape)

    def locate(self, below: Array, above: Array) -> Array:
        """The t at which X and 1 − X are in this proportion."""
        root = jnp.sqrt(self.a / self.b)
        return log_ratio(below / root, above * root)

    def _from_nearer_end(self, t: Array) -> tuple[Array, Array, Array]:
        """The sign 1, X and a; or, if X is above ½ and has lost digits, −1, 1 − X and b."""
        is_low = t < jnp.log(self.b / self.a)
        sign = jnp.where(is_low, 1, -1)
        near = jnp.where(is_low, self.a, self.b)
        far = jnp.where(is_low, self.b, self.a)
        weight = near * jnp.exp(sign * t)
        return sign, weight / (weight + far), near


@jax.custom_jvp
def _grid_quantiles(density: LogConcave) -> Array:
    below, above = normal_log_tails(as_floats(score_grid(density.nodes_a_unit)))
    mode = as_floats(0)
    side = jnp.where(below < density.log_peak() + density.log_mills_ratio(mode, mode - 1), -1, 1)
    target = jnp.where(side < 0, below, above)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, distance, _ = state
        t = side * distance
        log_mills = density.log_mills_ratio(t, side)
        miss = density.log_density(t) + log_mills - target
        ratio = jnp.exp(log_mills)
        halley = jnp.maximum(1 + miss * (1 - side * density.steepness(t) * ratio) / 2, 0.5)
        return count + 1, jnp.maximum(distance + miss * ratio / halley, 0), jnp.abs(miss).max()

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < _MOST_STEPS) & (state[2] > _LAST_MISS[jnp.finfo(float_type()).bits])

    # Chernoff's bound gives a start beyond each quantile, from which the steps close in.
    start = (jnp.int32(0), density.distance_to_fall(mode, side, -target), as_floats(jnp.inf))
    return side * jax.lax.while_loop(unfinished, improve, start)[1]


@_grid_quantiles.defjvp
def _grid_quantiles_jvp(
    primals: tuple[LogConcave], tangents: tuple[LogConcave]
) -> tuple[Array, Array]:
    """A quantile moves so that the mass beyond it stays the same."""
    t = _grid_quantiles(*primals)
    side = jnp.where(t < 0, -1, 1)

    def log_tail(density: LogConcave) -> tuple[Array, Array]:
        log_mills = density.log_mills_ratio(t, side)
        return density.log_density(t) + log_mills, log_mills

    (_, log_mills), (change, _) = jax.jvp(log_tail, primals, tangents)
    return t, side * jnp.exp(log_mills) * change
