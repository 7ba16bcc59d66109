"""The g-and-h and generalised lambda families, fitted by their first four L-moments.

Neither has a likelihood in closed form. The first L-moment is the mean, so a draw has the weighted
mean of the data whether or not they come from the family.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import eval_sh_legendre, ndtr

from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.families.sorted_cells import SortedCells
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.quantile_defined import GAndH, GeneralisedLambda
from jaxinput.numerics.arrays import as_floats, to_device
from jaxinput.numerics.matrices import product
from jaxinput.numerics.special import LOG_ROOT_TWO_PI, box_cox
from jaxinput.runtime.compiling import quick_jit

Shape = Float[Array, " 2"]
LMoments = Float[Array, " 4"]

_SCORES, _SCORE_STEP = np.linspace(-18, 18, 73, retstep=True)
_LEGENDRE = eval_sh_legendre(np.arange(4)[:, None], ndtr(_SCORES))
_GRID = np.linspace(0.01, 0.99, 18)
_STARTS = np.stack(np.meshgrid(_GRID, _GRID, indexing="ij"), axis=-1)
_STRIDES = np.array([0, 1, 0.3, 0.05])
_STEPS = 8
_LEAST_POWER = 1e-6
_SOLVED = 1e-10


class Family(NamedTuple):
    """Two shapes within a box, in which the mean is finite."""

    least: tuple[float, float]
    greatest: tuple[float, float]
    l_moments: Callable[[Shape], LMoments]
    """At a location of 0 and a scale of 1."""
    marginal: Callable[[Shape, Array, Array], Marginal]
    bands: int = 1
    """Where unlike shapes have like L-moments, each band of the first shape gets its own search."""


def _g_and_h_moments(shape: Shape) -> LMoments:
    g, h, scores = *shape, as_floats(_SCORES)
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
    "g_and_h": Family(
        (-2.5, 0), (2.5, 0.7), _g_and_h_moments, lambda shape, *rest: GAndH(*shape, *rest)
    ),
    "generalised_lambda": Family((-0.95, 0), (3, 1), _lambda_moments, _lambda, bands=6),
}


class LMomentPosterior(MarginalPosterior):
    """All four parameters are refitted under the row weights."""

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
    (mean, gaps, below, above) = cells.weighted(weights)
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


def _nearest_shape(family: Family, wanted: Float[Array, " 2"]) -> Shape:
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

    return best(jax.vmap(search)(as_floats(_STARTS.reshape(family.bands, -1, 2))), _SOLVED)
