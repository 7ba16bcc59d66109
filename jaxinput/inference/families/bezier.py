"""A Bézier distribution, fitted by least squares between its quantiles and the data's.

Given the control points' probabilities, the quantiles are linear in the gaps between their values.
The estimate searches the probabilities too. A draw keeps those, and refits every value.
"""

import itertools
from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import betainc, comb, softmax

from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.families.sorted_cells import SortedCells
from jaxinput.marginals.bezier import Bezier
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.matrices import product
from jaxinput.numerics.quadrature import legendre_rule
from jaxinput.runtime.compiling import quick_jit

_DEGREE = 7
# The curve's parameter is cut into stretches, over each of which the quantiles are averaged.
_EDGES = np.linspace(0, 1, 129)
# The logarithms of the probabilities' gaps start level, low at the ends, and low in the middle.
_STARTS = np.outer([0, -4, 4], np.linspace(-1, 1, _DEGREE) ** 2 - 0.5)
_LOG_REACH = 4.5


class BezierPosterior(MarginalPosterior):
    """Least squares with no negative gap, solved exactly by trying each set of gaps at 0."""

    cells: SortedCells
    probabilities: Float[Array, " points"]
    levels: Float[Array, " edges"]
    """The probability below each edge between two stretches."""
    basis: Float[Array, "gaps edges"]
    """From the data's shortfalls at those levels to orthonormal coordinates."""
    factor: Float[Array, "gaps gaps"]
    """From the gaps to the same coordinates."""
    lifts: Float[Array, " gaps"]
    """What a unit of each gap adds to the mean."""
    solvers: Float[Array, "sets gaps gaps"]
    retreats: Float[Array, "sets gaps"]
    """The cheapest way to take a unit off the distance from the least value to the mean."""

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Bezier:
        return _refitted(self, weights)

    def estimate(self) -> Bezier:
        return _refitted(self, to_device(np.ones(self.cells.values.shape)))


def fit_bezier(column: np.ndarray) -> BezierPosterior:
    rises = _best_rises(np.sort(column[~np.isnan(column)]))
    masses, lifts, design = _design(rises)
    orthonormal, factor = np.linalg.qr(design)
    sets = np.array(list(itertools.product([0, 1], repeat=_DEGREE))[1:])
    solvers = np.linalg.pinv(factor * sets[:, None], rcond=1e-12) * sets[..., None]
    retreats = np.einsum("sik,sjk,j->si", solvers, solvers, lifts)
    return BezierPosterior(
        SortedCells.of(column),
        to_device([0, *np.cumsum(rises)[:-1], 1]),
        to_device(np.cumsum(masses)[:-1]),
        to_device(np.diff(orthonormal.T / np.sqrt(masses))),
        *map(to_device, (factor, lifts, solvers, retreats / (retreats @ lifts)[:, None])),
    )


@quick_jit
def _refitted(posterior: BezierPosterior, weights: RowWeights) -> Bezier:
    mean, steps, below, above = posterior.cells.weighted(weights)
    # The shortfall at level u is the integral up to u of the mean less the quantile.
    levels = posterior.levels
    passed = jnp.searchsorted(below, posterior.levels)
    earlier = jnp.append(0, jnp.cumsum(steps * below))[passed]
    later = jnp.append(jnp.cumsum((steps * above)[::-1])[::-1], 0)[passed]
    unit = (steps * below * above).sum()
    wanted = product(posterior.basis, ((1 - levels) * earlier + levels * later) / unit)

    gaps = product(posterior.solvers, wanted)
    # Times keep their sign.
    floor = jnp.where(posterior.cells.values[0] >= 0, 0, -jnp.inf)
    excess = jnp.maximum(product(gaps, posterior.lifts) - (mean - floor) / unit, 0)
    gaps -= excess[:, None] * posterior.retreats
    misses = ((product(gaps, posterior.factor.T) - wanted) ** 2).sum(axis=1)
    best = unit * gaps[jnp.argmin(jnp.where((gaps >= 0).all(axis=1), misses, jnp.inf))]
    low = jnp.maximum(mean - product(best, posterior.lifts), floor)
    return Bezier(low + jnp.append(0, jnp.cumsum(best)), posterior.probabilities)


def _best_rises(ordered: np.ndarray) -> np.ndarray:
    """The gaps between the control points' probabilities that leave the least unexplained."""
    from scipy.optimize import minimize, nnls

    standard = (ordered - ordered.mean()) / ordered.std()
    levels = np.linspace(0, 1, len(ordered) + 1)
    sums = np.append(0, np.cumsum(standard))

    def unexplained(logs: np.ndarray) -> float:
        masses, _, design = _design(softmax(logs))
        reached = np.interp(np.append(0, np.cumsum(masses)), levels, sums) / len(ordered)
        wanted = np.diff(reached) / np.sqrt(masses)
        return np.log(1 + 1e-6 - wanted @ wanted + nnls(design, wanted)[1] ** 2)

    bounds = [(-_LOG_REACH, _LOG_REACH)] * _DEGREE
    found = (minimize(unexplained, start, bounds=bounds, tol=1e-4) for start in _STARTS)
    return softmax(min(found, key=lambda each: each.fun).x)


def _design(rises: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stretches' masses, and each gap's effect on the mean and, about that, on each stretch."""
    gains, overlaps = _integrals()
    masses = gains @ rises
    sums = overlaps @ rises
    lifts = sums.sum(axis=0)
    return masses, lifts, (sums - np.outer(masses, lifts)) / np.sqrt(masses)[:, None]


@cache
def _integrals() -> tuple[np.ndarray, np.ndarray]:
    """Over each stretch, ∫ dSⱼ and ∫ Sᵢ dSⱼ, where Sⱼ is the curve of a unit gap after point j."""
    (places, weights) = legendre_rule(_DEGREE)
    before = np.arange(_DEGREE)
    t = (_EDGES[:-1, None] + _EDGES[1] * places)[..., None]
    after = before[::-1]
    slopes = _DEGREE * comb(_DEGREE - 1, before) * t**before * (1 - t) ** after
    slopes *= _EDGES[1] * weights[:, None]
    return slopes.sum(axis=1), np.einsum("sni,snj->sij", betainc(before + 1, after + 1, t), slopes)
