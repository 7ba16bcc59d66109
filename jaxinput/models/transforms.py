"""From normal scores to values and back, and the joint density."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinput.dependence.base import Dependence, Scores
from jaxinput.marginals.base import Marginal
from jaxinput.numerics.normal import score_from_logs
from jaxinput.numerics.solvers import just_below
from jaxinput.numerics.stack import Stack

Values = Float[Array, "inputs rows"]

# Finite stand-ins: for the score of a value at the edge of its support, and for an interval's end.
_EDGE_SCORE = 8.0
_ENDLESS = 1e3


def from_scores(marginals: Stack[Marginal], scores: Scores) -> Values:
    return marginals.map(lambda marginal, z: marginal.from_score(z), scores).to_array()


def score_bounds(marginal: Marginal, values: Array) -> Float[Array, "2 *shape"]:
    """The least and the greatest score that give each value, kept finite."""
    if marginal.is_discrete:
        below, above = marginal.log_tails(values)
        mass = marginal.log_prob(values)
        inner = (values > marginal.support()[0]) & (mass > -jnp.inf) & (mass < below)
        before = below + jnp.log(-jnp.expm1(jnp.where(inner, mass - below, -1)))
        onwards = jnp.logaddexp(above, jnp.where(mass > -jnp.inf, mass, 0))
        below = jnp.stack([jnp.where(inner, before, -jnp.inf), below])
        bounds = score_from_logs(below, jnp.stack([onwards, above]))
    elif marginal._has_atoms:
        bounds = marginal.to_score(jnp.stack([just_below(values), values]))
    else:
        bounds = jnp.stack([marginal.to_score(values)] * 2)
    reach = jnp.where(bounds[0] == bounds[1], _EDGE_SCORE, _ENDLESS)
    return jnp.where(jnp.isinf(bounds), jnp.sign(bounds) * reach, bounds)


def log_prob(marginals: Stack[Marginal], dependence: Dependence, values: Values) -> Array:
    alone = marginals.map(lambda marginal, x: marginal.log_prob(x), values).to_array()
    impossible = (alone == -jnp.inf).any(axis=0)
    bounds = marginals.map(score_bounds, values).to_array()
    if any(group._has_atoms for group in marginals.groups):
        together = dependence.log_mean_density(bounds[:, 0], bounds[:, 1])
    else:
        together = dependence.log_density(bounds[:, 0])
    return jnp.where(impossible, -jnp.inf, alone.sum(axis=0) + together)
