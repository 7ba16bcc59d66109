"""Families that have no likelihood in closed form, and are fitted to a column's quantiles.

The g-and-h and generalised lambda families match the first four L-moments. The first is the mean,
so a draw has the weighted mean of the data whether or not they come from the family.

A Bézier distribution is fitted by least squares. Given the control points' probabilities, its
quantiles are linear in the gaps between their values. The estimate searches the probabilities too.
A draw keeps those, and refits every value.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import betainc, comb, eval_sh_legendre, ndtr, softmax

from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.bezier import Bezier
from jaxinput.marginals.quantile_defined import GAndH, GeneralisedLambda
from jaxinput.numerics.arrays import as_floats, to_device
from jaxinput.numerics.matrices import product
from jaxinput.numerics.quadrature import legendre_rule
from jaxinput.numerics.special import LOG_ROOT_TWO_PI, box_cox
from jaxinput.runtime.compiling import quick_jit

Shape = Float[Array, " 2"]
LMoments = Float[Array, " 4"]

_SCORES, _SCORE_STEP = np.linspace(-18, 18, 73, retstep=True)
_LEGENDRE = eval_sh_legendre(np.arange(4)[:, None], ndtr(_SCORES))
_GRID = np.linspace(0.01, 0.99, 18)
_SHAPE_STARTS = np.stack(np.meshgrid(_GRID, _GRID, indexing="ij"), axis=-1)
_STRIDES = np.array([0, 1, 0.3, 0.05])
_STEPS = 8
_LEAST_POWER = 1e-6
_SOLVED = 1e-10

_DEGREE = 7
# The curve's parameter is cut into stretches, over each of which the quantiles are averaged.
_EDGES = np.linspace(0, 1, 129)
# The logarithms of the probabilities' gaps start level, low at the ends, and low in the middle.
_BEZIER_STARTS = np.outer([0, -4, 4], np.linspace(-1, 1, _DEGREE) ** 2 - 0.5)
_LOG_REACH = 4.5


class SortedCells(eqx.Module):
    """A column in rising order. Missing cells come last, and repeat the greatest value."""

    values: Float[Array, " rows"]
    rows: Int[Array, " rows"]
    observed: Bool[Array, " rows"]

    @staticmethod
    def of(column: np.ndarray) -> "SortedCells":
        rows = np.argsort(column, kind="stable")
        values = np.fmax.accumulate(column[rows])
        return SortedCells(*map(to_device, (values, rows, ~np.isnan(column[rows]))))

    def weighted(self, weights: RowWeights) -> tuple[Array, Array, Array, Array]:
        """The mean, the gaps between neighbours, and the probability below and above each gap."""
        masses = weights[self.rows] * self.observed
        shares = masses / masses.sum()
        middle = self.values[self.observed.sum() // 2]
        # Measuring from one of the values keeps the digits of data that lie far from 0.
        mean = middle + (shares * (self.values - middle)).sum()
        below = jnp.cumsum(shares)[:-1]
        above = jnp.cumsum(shares[::-1])[-2::-1]
        return mean, jnp.diff(self.values), below, above


class _ShapeFamily(NamedTuple):
    """A family with two shape parameters, and the box of them in which its mean is finite."""

    least: tuple[float, float]
    greatest: tuple[float, float]
    l_moments: Callable[[Shape], LMoments]
    """The L-moments of a shape, at a location of 0 and a scale of 1."""
    marginal: Callable[[Shape, Array, Array], Marginal]
    bands: int = 1
    """Where unlike shapes have like L-moments, each band of the first shape gets its own search."""


def _g_and_h_moments(shape: Shape) -> LMoments:
    g, h = shape
    scores = as_floats(_SCORES)
    terms = box_cox(g, scores) * jnp.exp((h - 1) * scores**2 / 2 - LOG_ROOT_TWO_PI)
    return product(as_floats(_LEGENDRE * _SCORE_STEP), terms)


def _lambda_moments(shape: Shape) -> LMoments:
    """The shapes are lambda3 + lambda4 and lambda3's share of it, so the two have one sign."""

    def of_box_cox(power: Array) -> LMoments:
        second = 1 / ((power + 1) * (power + 2))
        third = second * (power - 1) / (power + 3)
        return jnp.stack([-1 / (power + 1), second, third, third * (power - 2) / (power + 4)])

    total, share = shape
    mirrored = as_floats([-1, 1, -1, 1]) * of_box_cox(total * (1 - share))
    return share * of_box_cox(total * share) + (1 - share) * mirrored


def _lambda(shape: Shape, location: Array, scale: Array) -> Marginal:
    # Ramberg and Schmeiser's parameters can only approach the logistic distribution.
    total = jnp.where(jnp.abs(shape[0]) < _LEAST_POWER, _LEAST_POWER, shape[0])
    return GeneralisedLambda(location, total / scale, total * shape[1], total * (1 - shape[1]))


L_MOMENT_FAMILIES = {
    "g_and_h": _ShapeFamily(
        (-2.5, 0), (2.5, 0.7), _g_and_h_moments, lambda shape, *rest: GAndH(*shape, *rest)
    ),
    "generalised_lambda": _ShapeFamily((-0.95, 0), (3, 1), _lambda_moments, _lambda, bands=6),
}


class LMomentPosterior(MarginalPosterior):
    """A family whose four parameters are matched to the weighted L-moments in each draw."""

    cells: SortedCells
    fitted: Marginal
    family: str = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Marginal:
        return _matched(self.family, self.cells, weights)[0]

    def estimate(self) -> Marginal:
        return self.fitted


def fit_l_moments(family: str, column: np.ndarray) -> tuple[LMomentPosterior, np.ndarray]:
    """The posterior; and the L-skewness and L-kurtosis, first the data's and then the fit's."""
    cells = SortedCells.of(column)
    fitted, ratios = _matched(family, cells, to_device(np.ones(len(column))))
    return LMomentPosterior(cells, fitted, family), np.asarray(ratios)


def sample_l_moments(cells: SortedCells, weights: RowWeights) -> LMoments:
    """Hosking's unbiased estimates, with weighted counts of the rows on each side of a gap."""
    mean, gaps, below, above = cells.weighted(weights)
    unit = 1 / as_floats(cells.observed.sum())
    second = gaps * below * above / (1 - unit)
    third = second * (below - above) / (1 - 2 * unit)
    low = below - unit
    high = above - unit
    fourth = low * (low - unit) - 3 * low * high + high * (high - unit)
    fourth *= second / ((1 - 2 * unit) * (1 - 3 * unit))
    return jnp.stack([mean, second.sum(), third.sum(), fourth.sum()])


@quick_jit
def _matched(name: str, cells: SortedCells, weights: RowWeights) -> tuple[Marginal, Array]:
    family = L_MOMENT_FAMILIES[name]
    wanted = sample_l_moments(cells, weights)
    shape = _nearest_shape(family, _ratios(wanted))
    standard = family.l_moments(shape)
    scale = wanted[1] / standard[1]
    marginal = family.marginal(shape, wanted[0] - scale * standard[0], scale)
    return marginal, jnp.stack([_ratios(wanted), _ratios(standard)])


def _ratios(moments: LMoments) -> Float[Array, " 2"]:
    return moments[2:] / moments[1]


def _nearest_shape(family: _ShapeFamily, wanted: Float[Array, " 2"]) -> Shape:
    """The first solution by Newton's method. On the box's edge, one shape moves alone."""
    least = as_floats(family.least)
    greatest = as_floats(family.greatest)

    def misses(shape: Shape) -> Array:
        return wanted - _ratios(family.l_moments(shape))

    def best(shapes: Array, enough: float = 0) -> Shape:
        errors = (jax.vmap(misses)(shapes) ** 2).sum(axis=1)
        return shapes[jnp.nanargmin(jnp.maximum(errors, enough))]

    def improve(_: Array, shape: Shape) -> Shape:
        miss = misses(shape)
        slopes = jax.jacfwd(misses)(shape)
        (a, b), (c, d) = slopes
        both = jnp.stack([b * miss[1] - d * miss[0], c * miss[0] - a * miss[1]]) / (a * d - b * c)
        alone = -product(miss, slopes) / (slopes**2).sum(axis=0)
        steps = jnp.nan_to_num(jnp.vstack([both, jnp.diag(alone)]))
        tried = shape + as_floats(_STRIDES)[:, None, None] * steps
        return best(jnp.clip(tried.reshape(-1, 2), least, greatest))

    def search(band: Array) -> Shape:
        return jax.lax.fori_loop(0, _STEPS, improve, best(least + (greatest - least) * band))

    return best(jax.vmap(search)(as_floats(_SHAPE_STARTS.reshape(family.bands, -1, 2))), _SOLVED)


class BezierPosterior(MarginalPosterior):
    """Least squares with no negative gap, solved exactly by trying each set of gaps at 0."""

    cells: SortedCells
    probabilities: Float[Array, " points"]
    levels: Float[Array, " edges"]
    """The probability below each edge between two stretches."""
    basis: Float[Array, "gaps edges"]
    """Maps the data's shortfalls at those levels to orthonormal coordinates."""
    factor: Float[Array, "gaps gaps"]
    """Maps the gaps to the same coordinates."""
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
    passed = jnp.searchsorted(below, levels)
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
    searches = (minimize(unexplained, start, bounds=bounds, tol=1e-4) for start in _BEZIER_STARTS)
    return softmax(min(searches, key=lambda each: each.fun).x)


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
    places, weights = legendre_rule(_DEGREE)
    before = np.arange(_DEGREE)
    t = (_EDGES[:-1, None] + _EDGES[1] * places)[..., None]
    after = before[::-1]
    slopes = _DEGREE * comb(_DEGREE - 1, before) * t**before * (1 - t) ** after
    slopes *= _EDGES[1] * weights[:, None]
    return slopes.sum(axis=1), np.einsum("sni,snj->sij", betainc(before + 1, after + 1, t), slopes)
