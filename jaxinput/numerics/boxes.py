"""Correlated normal scores confined to a box, some of whose sides may have no width."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxinput.numerics.arrays import as_floats
from jaxinput.numerics.matrices import cholesky, product
from jaxinput.numerics.normal import normal_cdf, normal_log_tails, truncated_normal
from jaxinput.numerics.streams import open_uniform

# A side shorter than this counts as its midpoint, which errs by about its square.
NARROW = 3e-3

_NODES = 1024
_MOST_SWEEPS = 4000


def log_mean_density(
    correlation: Float[Array, "d d"], lower: Float[Array, "d rows"], upper: Float[Array, "d rows"]
) -> Float[Array, " rows"]:
    """The logarithm of the Gaussian copula's mean density over each box.

    Genz's separation of variables makes it a smooth integral over a cube, taken on fixed Sobol
    points. The narrowest sides go first, so with only one wide side it is exact.
    """
    uniforms = as_floats(_sobol_rule(len(correlation), _NODES))

    def add_side(means: Array, side: tuple[Array, ...]) -> tuple[Array, Array]:
        place, column, low, high, uniform = side
        mean = means[place]
        spread = column[place]
        wide = high - low > NARROW
        middle = (low + high) / 2
        high = jnp.where(wide, high, low + 1)
        start = (low - mean) / spread
        end = (high - mean) / spread
        noise = jnp.where(wide, _confined(uniform, start, end), (middle - mean) / spread)
        at_point = (middle**2 - noise**2) / 2 - jnp.log(spread)
        masses = _log_mass(jnp.append(low, start), jnp.append(high, end))
        return means + column[:, None] * noise, jnp.where(wide, masses[1:] - masses[0], at_point)

    def one_box(bounds: tuple[Array, Array]) -> Array:
        low, high = bounds
        order = jnp.argsort(jnp.where(high - low > NARROW, normal_cdf(high) - normal_cdf(low), -1))
        factor = cholesky(correlation[order][:, order])
        sides = (jnp.arange(len(order)), factor.T, low[order], high[order], uniforms)
        ratios = jax.lax.scan(add_side, jnp.zeros_like(uniforms), sides)[1]
        return logsumexp(ratios.sum(axis=0), b=1 / _NODES)

    return jax.lax.map(jax.checkpoint(one_box), (lower.T, upper.T))


def normals_within(
    key: PRNGKeyArray,
    rows: int,
    precision: Float[Array, "d d"],
    lower: Float[Array, " d"],
    upper: Float[Array, " d"],
) -> Float[Array, "d rows"]:
    """Independent draws from a box, or NaN if the scores all but determine each other.

    With at most one wide side they are exact and differentiable. With more, each row is the end
    of its own Gibbs chain, run for several times as long as it needs to forget its start.
    """
    wide = upper - lower > NARROW
    stiffness = jnp.diag(precision)
    several = wide.sum() > 1
    sweeps = jnp.where(several, 6 * jnp.where(wide, stiffness, 0).sum(), 0)
    usable = (sweeps <= _MOST_SWEEPS) & (jnp.abs(stiffness) < 1e5).all()

    def sweep(number: Array | int, scores: Array, box: tuple[Array, ...]) -> Array:
        def update(side: Array, scores: Array) -> Array:
            row, low, high = (part[side] for part in box)
            mean = scores[side] - product(row, scores) / row[side]
            spread = row[side] ** -0.5
            uniform = open_uniform(jax.random.fold_in(key, number * len(wide) + side), (rows,))
            noise = _confined(uniform, (low - mean) / spread, (high - mean) / spread)
            return scores.at[side].set(jnp.where(wide[side], mean + spread * noise, scores[side]))

        return jax.lax.fori_loop(0, len(wide), update, scores)

    box = tuple(_undifferentiable(several, part) for part in (precision, lower, upper))
    middle = (lower + upper) / 2
    start = jnp.tile(jnp.where(wide, jnp.clip(0, lower, upper), middle)[:, None], rows)
    fixed_box, fixed_start = jax.lax.stop_gradient((box, start))
    count = jnp.where(usable, sweeps, 0).astype(jnp.int32)
    settled = jax.lax.fori_loop(0, count, lambda n, z: sweep(n + 1, z, fixed_box), fixed_start)
    scores = sweep(0, jnp.where(wide[:, None], settled, start), box)
    return jnp.where(usable, scores, jnp.nan)


def _log_mass(lower: Array, upper: Array) -> Array:
    mirrored = lower > -upper
    far = jnp.where(mirrored, -upper, lower)
    near = jnp.where(mirrored, -lower, upper)
    outer, whole = normal_log_tails(jnp.stack([far, near]))[0]
    return whole + jnp.log(-jnp.expm1(outer - whole))


@jax.custom_jvp
def _confined(uniform: Array, lower: Array, upper: Array) -> Array:
    """A truncated normal's quantile, with a derivative in its bounds that is finite far out."""
    # truncated_normal counts from the bound farther from 0, which would be a jump in the bounds.
    return truncated_normal(jnp.where(lower > -upper, 1 - uniform, uniform), lower, upper)


@_confined.defjvp
def _confined_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    uniform, lower, upper = primals
    value = _confined(*primals)
    by_lower = (1 - uniform) * jnp.exp((value - lower) * (value + lower) / 2)
    by_upper = uniform * jnp.exp((value - upper) * (value + upper) / 2)
    return value, by_lower * tangents[1] + by_upper * tangents[2]


@jax.custom_jvp
def _undifferentiable(spoilt: Bool[Array, ""], value: Array) -> Array:
    """The value, but where ``spoilt`` holds its derivative is NaN rather than wrong."""
    return value


@_undifferentiable.defjvp
def _undifferentiable_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return primals[1], tangents[1] * jnp.where(primals[0], jnp.nan, 1)


def _sobol_rule(dimension: int, count: int) -> np.ndarray:
    """Fixed nodes for an equally weighted quadrature over the open unit cube."""
    from scipy.stats import qmc

    nodes = qmc.Sobol(dimension, seed=0).random(count).T  # type: ignore
    # Each lies in the middle of its own 1/count of every axis.
    return (np.floor(nodes * count) + 0.5) / count
