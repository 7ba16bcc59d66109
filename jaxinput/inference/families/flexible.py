"""Posteriors for the families that suit any continuous column, and have no place in a ranking."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import kolmogorov

from jaxinput.errors import InputError
from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.families.likelihood import Cells
from jaxinput.inference.families.quantile_fits import L_MOMENT_FAMILIES, fit_bezier, fit_l_moments
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.empirical import KernelEstimate
from jaxinput.marginals.johnson import Johnson
from jaxinput.notes import Note, Setting, caution, warning
from jaxinput.numerics.arrays import Scalar, float_type, to_device
from jaxinput.numerics.quadrature import weighted_moments
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.text import counted

FLEXIBLE_FAMILIES = ("johnson", "kernel_estimate", "bezier", *L_MOMENT_FAMILIES)

_FEWEST_VALUES = 8

_LEVELS = np.arange(1, 512) / 512
_REJECTION_LEVEL = 0.01
_SAME_RATIO = 1e-3


class KernelPosterior(MarginalPosterior):
    """The kernels take the row weights, and the bandwidth stays as it is."""

    cells: Cells
    bandwidth: Scalar

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> KernelEstimate:
        return KernelEstimate(self.cells.values, weights * self.cells.observed, self.bandwidth)

    def estimate(self) -> KernelEstimate:
        return KernelEstimate(self.cells.values, 1.0 * self.cells.observed, self.bandwidth)


class JohnsonPosterior(MarginalPosterior):
    """Gamma and delta are the weighted fit. The kind, the location and the scale stay fixed."""

    cells: Cells
    fitted: Johnson

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Johnson:
        fitted = self.fitted
        weights = weights * self.cells.observed
        scores = jnp.sign(fitted.scale) * fitted.straightened(self.cells.values)[0]
        mean, variance, *_ = weighted_moments(scores, weights / weights.sum())
        gamma = (fitted.gamma - mean) / variance**0.5
        delta = fitted.delta / variance**0.5
        return Johnson(fitted.kind, gamma, delta, fitted.location, fitted.scale)

    def estimate(self) -> Johnson:
        return self.fitted


def fit_flexible(
    name: str, column: np.ndarray, family: str
) -> tuple[MarginalPosterior, tuple[Note, ...]]:
    observed = column[~np.isnan(column)]
    try:
        if family == "johnson":
            return JohnsonPosterior(Cells.of(column), Johnson.from_data(observed)), ()
        if family == "kernel_estimate":
            return KernelPosterior(Cells.of(column), to_device(_bandwidth(observed))), ()
        _check_distinct(family, observed)
    except InputError as error:
        raise InputError(f"Column {name!r} needs another marginal. " + error.message) from error
    if family == "bezier":
        curve = fit_bezier(column)
        return curve, tuple(_curve_notes(name, family, curve.estimate(), observed))
    posterior, ratios = fit_l_moments(family, column)
    misfits = _curve_notes(name, family, posterior.fitted, observed)
    return posterior, (*misfits, *_ratio_notes(name, family, ratios))


def _bandwidth(observed: np.ndarray) -> float:
    """The bandwidth that a kernel estimate chose, before it shrank to keep the variance."""
    width = float(KernelEstimate(observed).width)
    return width / np.sqrt(1 - width**2 / observed.var())


def _check_distinct(family: str, observed: np.ndarray) -> None:
    if (distinct := len(np.unique(observed.astype(float_type())))) < _FEWEST_VALUES:
        raise InputError(
            f"A {family} fit takes at least {_FEWEST_VALUES} values that are distinct in "
            f"{float_type()}, not {distinct}."
        )


def _curve_notes(name: str, family: str, fitted: Marginal, observed: np.ndarray) -> Iterator[Note]:
    quantiles, (low, high), variance = map(np.asarray, _described(fitted, to_device(_LEVELS)))
    ordered = np.sort(observed).astype(float_type())
    # Kolmogorov's test takes the parameters as known, so it rejects less often than its level.
    below = np.searchsorted(ordered, quantiles) / len(ordered)
    within = np.searchsorted(ordered, quantiles, "right") / len(ordered)
    distance = np.maximum(below - _LEVELS, _LEVELS - within).max()
    if kolmogorov(distance * np.sqrt(len(ordered))) < _REJECTION_LEVEL:
        yield warning(
            "family-rejected",
            f"The data reject {family} for {name!r}: the two distribution functions are up to "
            f"{distance:.2f} apart. Intervals do not allow for a wrong family. Prefer "
            + Setting("marginals", "empirical")
            + " there.",
            columns=(name,),
        )
    if outside := int(((ordered < low) | (ordered > high)).sum()):
        yield caution(
            "values-left-outside",
            f"The {family} fit to {name!r} runs from {low:.4g} to {high:.4g}, which leaves out "
            f"{counted(outside, 'observed value')}.",
            columns=(name,),
        )
    if not np.isfinite(variance):
        yield warning(
            "infinite-variance",
            f"The {family} fit to {name!r} has an infinite variance, so averages of it settle "
            "slowly. Prefer outputs that are probabilities or quantiles.",
            columns=(name,),
        )


def _ratio_notes(name: str, family: str, ratios: np.ndarray) -> Iterator[Note]:
    wanted, reached = ratios
    if np.abs(wanted - reached).max() > _SAME_RATIO:
        yield caution(
            "family-at-limit",
            f"Column {name!r} has L-skewness {wanted[0]:.3f} and L-kurtosis {wanted[1]:.3f}, which "
            f"the {family} fit cannot reach. It has the nearest: {reached[0]:.3f} and "
            f"{reached[1]:.3f}.",
            columns=(name,),
        )


@quick_jit
def _described(fitted: Marginal, levels: Array) -> tuple[Array, tuple[Array, Array], Array]:
    return fitted.quantile(levels), fitted.support(), fitted.variance()
