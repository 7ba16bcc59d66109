"""Correlation matching inside JAX, where it can be differentiated.

The series are those of ``staircases``. Their roots take derivatives from the implicit function
theorem, so none passes through the search.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.models.matching import to_base
from jaxinput.models.staircases import ORDERS, masses_between
from jaxinput.numerics.arrays import as_floats
from jaxinput.numerics.normal import normal_log_density, score_between
from jaxinput.numerics.stack import Stack

# Coarser than the host's grid, so that rounding in float32 does not swamp the steps.
_CUTS = np.linspace(-8, 8, 2049)
_CENTRES = np.linspace(-8 - 1 / 256, 8 + 1 / 256, 2050)
_TOLERANCE = 1e-3


def traced_base(
    marginals: Stack[Marginal], target: Float[Array, "inputs inputs"], measure: str
) -> Float[Array, "inputs inputs"]:
    """The base correlations, with NaN for a target that the series does not reach."""
    if measure != "pearson" and not any(group._has_atoms for group in marginals.groups):
        return jnp.where(jnp.abs(target) <= 1, to_base(target, measure), jnp.nan)
    mixed = any(group._has_atoms and not group.is_discrete for group in marginals.groups)
    if measure == "kendall" or (measure == "spearman" and mixed):
        raise InputError(
            f"These marginals have ties, so their {measure.title()} correlations cannot be matched "
            'under jit, vmap or grad. Call norta outside, or use the measure "pearson" or "base".'
        )
    return _solved(marginals, target, measure == "spearman")


@partial(jax.jit, static_argnames="ranked")
def _solved(marginals: Stack[Marginal], target: Array, ranked: bool) -> Array:
    hermite = marginals.map(partial(_expansion, ranked=ranked)).to_array()
    first, second = np.triu_indices(len(target), 1)
    coefficients = (hermite[first] * hermite[second]).T[::-1]
    wanted = (target[first, second] + target[second, first]) / 2

    def miss(base: Array) -> Array:
        return base * jnp.polyval(coefficients, base, unroll=1) - wanted

    def divide(slope_times: Callable[[Array], Array], change: Array) -> Array:
        return change / slope_times(jnp.ones_like(change))

    roots = jax.lax.custom_root(miss, wanted, _bisect, divide)
    omitted = jnp.maximum(1 - (hermite**2).sum(axis=1), 0)
    bound = jnp.sqrt(omitted[first] * omitted[second]) * jnp.abs(roots) ** (ORDERS + 1)
    # Multiplying spoils the derivative along with the value.
    roots *= jnp.where(jnp.abs(miss(roots)) + bound < _TOLERANCE, 1, jnp.nan)
    return jnp.eye(len(target)).at[first, second].set(roots).at[second, first].set(roots)


def _bisect(miss: Callable[[Array], Array], like: Array) -> Array:
    def halve(step: Array, guess: Array) -> Array:
        return guess - jnp.sign(miss(guess)) * jnp.exp2(-1 - step.astype(guess.dtype))

    return jax.lax.fori_loop(0, jnp.finfo(like.dtype).nmant + 1, halve, jnp.zeros_like(like))


def _expansion(marginal: Marginal, ranked: bool) -> Float[Array, " orders"]:
    """The Hermite coefficients of a marginal's standardised value, or of its mid-rank."""
    if marginal.is_discrete:
        table = marginal.as_table()
        values = table.values
        masses = table.probabilities
        below = jnp.cumsum(masses)[:-1]
        above = jax.lax.cumsum(masses, reverse=True)[1:]
        # A level of no probability would put a cut, and its derivative, at infinity.
        cuts = score_between(jnp.maximum(below, 1e-20), jnp.maximum(above, 1e-20))
    else:
        cuts = as_floats(_CUTS)
        masses = as_floats(masses_between(_CUTS))
        values = marginal.from_score(_CENTRES)
    if ranked:
        values = jnp.cumsum(masses) - masses / 2
    variance = (masses * (values - (masses * values).sum()) ** 2).sum()
    if not ranked and not marginal.is_discrete:
        # Only a tail that the grid misses makes the two differ, and then nothing can be trusted.
        whole = jax.lax.stop_gradient(marginal).variance()
        variance *= jnp.where(jnp.abs(variance / whole - 1) < 10 * _TOLERANCE, 1, jnp.nan)
    rises = jnp.diff(values) * jax.lax.rsqrt(variance)

    def next_order(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, weighted = state
        following = (cuts * weighted - jnp.sqrt(k - 1) * before) / jnp.sqrt(k)
        return (weighted, following), (weighted * rises).sum() / jnp.sqrt(k)

    start = (jnp.zeros_like(cuts), jnp.exp(normal_log_density(cuts)))
    return jax.lax.scan(next_order, start, as_floats(np.arange(1, ORDERS + 1)))[1]
