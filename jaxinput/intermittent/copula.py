"""The normal copula of a demand's size and the geometric gap before it.

Everything rests on Plackett's identity. With the correlation written as sin θ, the probability
that two normal scores lie below h and k changes with θ at the rate
exp(−(h² + k² − 2hk sin θ) / (2 cos² θ)) / 2π. Integrating from 0 gives the excess over
independence.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.numerics.arrays import AnyArray, as_floats
from jaxinput.numerics.matrices import product
from jaxinput.numerics.normal import normal_cdf, score_from_logs
from jaxinput.numerics.quadrature import legendre_rule
from jaxinput.numerics.special import log_complement

STRONGEST = 0.99
ANGLES = np.linspace(-math.asin(STRONGEST), math.asin(STRONGEST), 32)
"""The arcsines of the correlations at which tables are made."""

FAR = 40.0
"""A score that stands for infinity."""

_NODES = 48
_NODES_A_STEP = 3


def gap_edge(p: Array, gap: Array) -> Array:
    """The score at which gaps of this length begin."""
    # At p = 1 the logarithm is infinite, and no gap must still have probability 1.
    beyond = gap * jnp.maximum(jnp.log1p(-p), -1e4)
    inside = jnp.where(beyond < 0, beyond, -1)
    return jnp.where(beyond < 0, score_from_logs(log_complement(inside), inside), -FAR)


class Gap(NamedTuple):
    """The interval of scores that one length of gap stands for."""

    low: Array
    high: Array
    log_mass: Array

    @staticmethod
    def of(p: Array, length: Array) -> "Gap":
        low, high = gap_edge(p, jnp.stack([length, length + 1]))
        return Gap(low, high, jnp.log(p) + length * jnp.log1p(-jnp.where(p < 1, p, 0)))


def size_cdf_given_gap(score: Array, gap: Gap, r: Array) -> Array:
    """The probability that a size's score is at most ``score``, when it follows this gap."""
    places, weights = map(as_floats, legendre_rule(_NODES))
    score = jnp.clip(score, -FAR, FAR)
    angle = jnp.arcsin(r)
    rates = _rate_given_gap(score[..., None], gap, angle * places)
    return jnp.clip(normal_cdf(score) + angle * (rates * weights).sum(axis=-1), 0, 1)


def size_cdf_table(scores: Float[Array, " scores"], gap: Gap) -> Float[Array, "scores angles"]:
    """:func:`size_cdf_given_gap` at all of ``ANGLES``."""
    nodes, weights = _rule()
    excess = product(_rate_given_gap(scores[:, None], gap, nodes), weights)
    return jnp.clip(normal_cdf(scores)[:, None] + excess, 0, 1)


def excess_table(score: Array, edges: Float[Array, " edges"]) -> Float[Array, "edges angles"]:
    """The probability below a size's score and each gap's edge, less that under independence."""
    nodes, weights = _rule()
    return product(_rate(score, edges[:, None], nodes), weights)


def _rate(size: Array, gap: Array, angle: AnyArray, log_unit: Array | float = 0) -> Array:
    # Fixed angles stay in NumPy, or XLA would take their sines again for every entry.
    xp = angle.__array_namespace__()
    spread = (size - gap * xp.sin(angle)) * (1 / xp.cos(angle))
    return jnp.exp(-(spread**2 + gap**2) / 2 - log_unit) / (2 * math.pi)


def _rate_given_gap(score: Array, gap: Gap, angle: AnyArray) -> Array:
    # Dividing inside the exponent keeps a gap too long for its probability to be held.
    return _rate(score, gap.high, angle, gap.log_mass) - _rate(score, gap.low, angle, gap.log_mass)


@functools.cache
def _rule() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, "nodes angles"]]:
    """Places in each step between ``ANGLES``, and weights that integrate from 0 to each angle."""
    places, weights = legendre_rule(_NODES_A_STEP)
    starts = np.sign(ANGLES) * np.maximum(np.abs(ANGLES) - (ANGLES[1] - ANGLES[0]), 0)
    lengths = ANGLES - starts
    on_the_way = (np.outer(ANGLES, ANGLES) > 0) & (np.abs(ANGLES)[:, None] <= np.abs(ANGLES))
    nodes = starts + np.outer(places, lengths)
    return nodes.ravel(), np.kron(weights[:, None], lengths[:, None] * on_the_way)
