"""Notes on a family that was fitted by its quantiles: where it and the data disagree."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array
from scipy.special import kolmogorov

from jaxinput.marginals.base import Marginal
from jaxinput.notes import Note, caution, warning
from jaxinput.numerics.arrays import float_type, to_device
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.text import counted

_LEVELS = np.arange(1, 512) / 512
_REJECTION_LEVEL = 0.01
_SAME_RATIO = 1e-3


def curve_notes(name: str, family: str, fitted: Marginal, observed: np.ndarray) -> Iterator[Note]:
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
            '`marginals="empirical"` there.',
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


def ratio_notes(name: str, family: str, ratios: np.ndarray) -> Iterator[Note]:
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
