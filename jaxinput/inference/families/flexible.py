"""Posteriors for the families that suit any continuous column, and have no place in a ranking."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.families.bezier import fit_bezier
from jaxinput.inference.families.curve_notes import curve_notes, ratio_notes
from jaxinput.inference.families.l_moments import L_MOMENT_FAMILIES, fit_l_moments
from jaxinput.inference.families.likelihood import Cells
from jaxinput.marginals.johnson import Johnson
from jaxinput.marginals.kernel import KernelEstimate
from jaxinput.marginals.parameters import Scalar
from jaxinput.notes import Note
from jaxinput.numerics.arrays import float_type, to_device
from jaxinput.numerics.quadrature import weighted_moments

Fit = tuple[MarginalPosterior, tuple[Note, ...]]

_FEWEST_VALUES = 8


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


def fit_flexible(name: str, column: np.ndarray, family: str) -> Fit:
    observed = column[~np.isnan(column)]
    try:
        return FLEXIBLE_FAMILIES[family](name, column, observed)
    except InputError as error:
        raise InputError(f"Column {name!r} needs another marginal. {error}") from error


def _kernel(name: str, column: np.ndarray, observed: np.ndarray) -> Fit:
    # Undo the estimate's shrinking, to recover the bandwidth that it chose.
    width = float(KernelEstimate(observed).width)
    bandwidth = width / np.sqrt(1 - width**2 / observed.var())
    return KernelPosterior(Cells.of(column), to_device(bandwidth)), ()


def _johnson(name: str, column: np.ndarray, observed: np.ndarray) -> Fit:
    return JohnsonPosterior(Cells.of(column), Johnson.from_data(observed)), ()


def _bezier(name: str, column: np.ndarray, observed: np.ndarray) -> Fit:
    _check_distinct("bezier", observed)
    posterior = fit_bezier(column)
    return posterior, tuple(curve_notes(name, "bezier", posterior.estimate(), observed))


def _by_l_moments(family: str, name: str, column: np.ndarray, observed: np.ndarray) -> Fit:
    _check_distinct(family, observed)
    posterior, ratios = fit_l_moments(family, column)
    misfits = curve_notes(name, family, posterior.fitted, observed)
    return posterior, (*misfits, *ratio_notes(name, family, ratios))


def _check_distinct(family: str, observed: np.ndarray) -> None:
    if (distinct := len(np.unique(observed.astype(float_type())))) < _FEWEST_VALUES:
        raise InputError(
            f"A {family} fit takes at least {_FEWEST_VALUES} values that are distinct in "
            f"{float_type()}, not {distinct}."
        )


FLEXIBLE_FAMILIES: dict[str, Callable[[str, np.ndarray, np.ndarray], Fit]] = {
    "johnson": _johnson,
    "kernel_estimate": _kernel,
    "bezier": _bezier,
    **{family: partial(_by_l_moments, family) for family in L_MOMENT_FAMILIES},
}
