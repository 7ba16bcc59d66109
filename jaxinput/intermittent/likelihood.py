"""The normal copula of a demand's size and the geometric gap before it, and its likelihood.

Everything rests on Plackett's identity. With the correlation written as sin θ, the probability
that two normal scores lie below h and k changes with θ at the rate
exp(−(h² + k² − 2hk sin θ) / (2 cos² θ)) / 2π. Integrating from 0 gives the excess over
independence.

In the likelihood, a gap and a size are each an interval of scores. A size's comes from its rank, so
equal sizes share one and no family is assumed. Given the ranks and the demand probability, a
history's log-likelihood is then a sum of rows from one table, which serves every bootstrap path
too. The table needs float64.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int
from scipy.interpolate import CubicSpline

from jaxinput.numerics.arrays import AnyArray, as_floats
from jaxinput.numerics.interpolation import take
from jaxinput.numerics.matrices import product
from jaxinput.numerics.normal import normal_cdf, score_from_logs
from jaxinput.numerics.quadrature import legendre_rule
from jaxinput.numerics.special import log_complement

STRONGEST = 0.99
ANGLES = np.linspace(-math.asin(STRONGEST), math.asin(STRONGEST), 32)
"""The arcsines of the correlations at which tables are made."""

_FAR = 40.0
"""A score that stands for infinity."""

_NODES = 48
_NODES_A_STEP = 3

# Below this the table's own error shows. It also bounds the say of any one demand.
_LEAST_LOG_DENSITY = -12.0
_INDEX_BITS = (len(ANGLES) - 1).bit_length()
# One at a time, the rows take five times as long to add up.
_DEMANDS_A_TURN = 4
_FINE_ANGLES = np.linspace(ANGLES[0], ANGLES[-1], 1024)
_TO_FINE_ANGLES = CubicSpline(ANGLES, np.eye(len(ANGLES)))(_FINE_ANGLES)

LikelihoodTable = Int[Array, "levels gaps angles"]


def gap_edge(p: Array, gap: Array) -> Array:
    """The score at which gaps of this length begin."""
    # At p = 1 the logarithm is infinite, and no gap must still have probability 1.
    beyond = gap * jnp.maximum(jnp.log1p(-p), -1e4)
    inside = jnp.where(beyond < 0, beyond, -1)
    return jnp.where(beyond < 0, score_from_logs(log_complement(inside), inside), -_FAR)


class GapInterval(NamedTuple):
    """The interval of scores that one length of gap stands for."""

    low: Array
    high: Array
    log_mass: Array

    @staticmethod
    def of(p: Array, length: Array) -> "GapInterval":
        low, high = gap_edge(p, jnp.stack([length, length + 1]))
        return GapInterval(low, high, jnp.log(p) + length * jnp.log1p(-jnp.where(p < 1, p, 0)))


def size_cdf_given_gap(score: Array, gap: GapInterval, r: Array) -> Array:
    """The probability that a size's score is at most ``score``, when it follows this gap."""
    places, weights = map(as_floats, legendre_rule(_NODES))
    score = jnp.clip(score, -_FAR, _FAR)
    angle = jnp.arcsin(r)
    rates = _rate_given_gap(score[..., None], gap, angle * places)
    return jnp.clip(normal_cdf(score) + angle * (rates * weights).sum(axis=-1), 0, 1)


def size_cdf_table(
    scores: Float[Array, " scores"], gap: GapInterval
) -> Float[Array, "scores angles"]:
    """:func:`size_cdf_given_gap` at all of ``ANGLES``."""
    nodes, weights = _rule()
    excess = product(_rate_given_gap(scores[:, None], gap, nodes), weights)
    return jnp.clip(normal_cdf(scores)[:, None] + excess, 0, 1)


def _rate(size: Array, gap: Array, angle: AnyArray, log_unit: Array | float = 0) -> Array:
    # Fixed angles stay in NumPy, or XLA would take their sines again for every entry.
    xp = angle.__array_namespace__()
    spread = (size - gap * xp.sin(angle)) * (1 / xp.cos(angle))
    return jnp.exp(-(spread**2 + gap**2) / 2 - log_unit) / (2 * math.pi)


def _rate_given_gap(score: Array, gap: GapInterval, angle: AnyArray) -> Array:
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


def likelihood_table(
    p: Array, level: Int[Array, " slots"], demands: Array, gap_cells: int
) -> LikelihoodTable:
    """The copula's log density for each size and gap. The last gap stands for all longer ones.

    ``level`` numbers the different sizes from 0, in increasing order, for the first ``demands``
    slots. Entries are whole multiples of :func:`_unit`, so that sums do not depend on their order
    and a path that repeats the data ties with them exactly.
    """
    nodes, weights = _rule()
    gaps = jnp.arange(gap_cells)
    edges = jnp.append(gap_edge(p, gaps), _FAR)
    gap_mass = (1 - p) ** gaps * jnp.where(gaps < gap_cells - 1, p, 1)
    share = jnp.zeros(len(level)).at[level].add(jnp.arange(len(level)) < demands) / demands
    tops = jnp.minimum(ndtri(jnp.minimum(jnp.cumsum(share), 1)), _FAR)

    def add_level(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, below = state
        # The probability below this size and each gap's edge, less that under independence.
        excess = product(_rate(tops[index], edges[:, None], nodes), weights)
        upto = jnp.diff(excess, axis=0)
        density = 1 + (upto - below) / (share[index] * gap_mass[:, None])
        logs = jnp.log(jnp.maximum(density, np.exp(_LEAST_LOG_DENSITY)).astype(jnp.float32))
        return table.at[index].set(jnp.round(logs / _unit(demands)).astype(jnp.int32)), upto

    shape = (gap_cells, len(ANGLES))
    start = jnp.zeros((len(level), *shape), jnp.int32), jnp.zeros(shape)
    return jax.lax.fori_loop(0, level[demands - 1] + 1, add_level, start)[0]


def log_likelihoods(
    table: LikelihoodTable,
    level: Int[Array, " slots"],
    gaps: Int[Array, "slots paths"],
    demands: Array,
) -> Int[Array, "paths angles"]:
    """Add up the table's rows, for paths whose gaps are in the order of their sizes."""
    cells = table.shape[1]
    rows = table.reshape(-1, len(ANGLES))
    # There are more slots than demands, so the table's last level is all zeros.
    starts = jnp.where(jnp.arange(len(level)) < demands, level, len(level) - 1) * cells

    def add_demands(turn: Array, sums: Array) -> Array:
        for slot in (turn * _DEMANDS_A_TURN + place for place in range(_DEMANDS_A_TURN)):
            sums += take(rows, starts[slot] + jnp.minimum(gaps[slot], cells - 1))
        return sums

    start = jnp.zeros((gaps.shape[1], len(ANGLES)), jnp.int32)
    turns = (demands + _DEMANDS_A_TURN - 1) // _DEMANDS_A_TURN
    return jax.lax.fori_loop(0, turns, add_demands, start)


def likeliest_angle(sums: Int[Array, "paths angles"]) -> Float[Array, " paths"]:
    """The peak of a parabola round the greatest log-likelihood, corrected by the cubic term."""
    # With the index in the low bits, a plain maximum does the work of the far slower argmax.
    tagged = (sums << _INDEX_BITS) + jnp.arange(len(ANGLES), dtype=jnp.int32)
    best = tagged.max(axis=1) & ((1 << _INDEX_BITS) - 1)
    middle = jnp.clip(best, 1, len(ANGLES) - 2)
    places = jnp.arange(len(sums), dtype=jnp.int32) * len(ANGLES) + middle
    inward = jnp.where(middle < len(ANGLES) // 2, 1, -1)
    outer, at, inner, next_in = (
        take(sums.ravel(), places + inward * steps).astype(float) for steps in (-1, 0, 1, 2)
    )
    bend = jnp.maximum(2 * at - outer - inner, 1)
    skew = next_in - 3 * (inner - at) - outer
    shift = (inner - outer) / (2 * bend)
    shift += jnp.clip(skew * (3 * shift**2 - 1) / (6 * bend), -0.25, 0.25)
    peak = jnp.where(2 * at > outer + inner, middle + inward * shift, best)
    return ANGLES[0] + (ANGLES[1] - ANGLES[0]) * jnp.clip(peak, 0, len(ANGLES) - 1)


def posterior_weights(sums: Int[Array, " angles"], demands: Array) -> Float[Array, " angles"]:
    """Weights that give the posterior mean of a smooth function from its values at ``ANGLES``.

    The prior density of r is in proportion to √(1 − r²), as in :func:`jaxinput.fit`. A long
    history's posterior is narrower than a step, so both factors are interpolated.
    """
    logs = product(_TO_FINE_ANGLES, sums * _unit(demands)) + 2 * np.log(np.cos(_FINE_ANGLES))
    return product(jax.nn.softmax(logs), _TO_FINE_ANGLES)


def _unit(demands: Array) -> Array:
    """The table's step: the finest that leaves room in 32 bits for any sum, a sign and an index."""
    return demands * -_LEAST_LOG_DENSITY / 2 ** (30 - _INDEX_BITS)
