"""Quantiles of every item's demand size at once."""

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxinput.intermittent.histories import Histories

SIZES = ("empirical", "normal", "lognormal")


def size_quantiles(
    histories: Histories, family: str, levels: np.ndarray, *, predictive: bool = False
) -> np.ndarray:
    """Quantiles at ``levels``, which broadcast against (items, 1). A level of 0 or less gives 0.

    A ``predictive`` distribution is the mean over the posterior: Student's for a normal family
    under the prior 1/σ, and the empirical one itself under the Bayesian bootstrap.
    """
    levels = np.broadcast_to(levels, (len(histories.demands), levels.shape[-1]))
    # Rounding must not tip a level that is on a step over to the next size.
    ranks = np.ceil(levels * histories.demands[:, None] - 1e-9).astype(int)
    quantiles = np.take_along_axis(histories.sizes, np.maximum(ranks - 1, 0), axis=1)
    if family != "empirical" and (fitted := histories.has_spread).any():
        quantiles[fitted] = _from_family(histories[fitted], family, levels[fitted], predictive)
    return np.where(levels > 0, np.nan_to_num(quantiles), 0)


def size_scores(histories: Histories, family: str) -> np.ndarray:
    """Each size's normal score under the fitted family, up to location and scale."""
    from scipy.stats import rankdata

    if family != "empirical":
        values = _on_normal_scale(histories, family)
        # Scaled, so that no square of one overflows.
        return values / np.nanmax(np.abs(values), axis=1, keepdims=True)
    ranks = rankdata(histories.sizes, axis=1, nan_policy="omit")
    return ndtri(ranks / (histories.demands[:, None] + 1))


def _on_normal_scale(histories: Histories, family: str) -> np.ndarray:
    return np.log(histories.sizes) if family == "lognormal" else histories.sizes


def _from_family(
    histories: Histories, family: str, levels: np.ndarray, predictive: bool
) -> np.ndarray:
    values = _on_normal_scale(histories, family)
    count = histories.demands[:, None]
    levels = np.clip(levels, 1e-12, 1 - 1e-12)
    scores = stdtrit(count - 1, levels) * np.sqrt(1 + 1 / count) if predictive else ndtri(levels)
    mean = np.nanmean(values, axis=1)
    spread = np.nanstd(values, axis=1, ddof=1)
    quantiles = mean[:, None] + spread[:, None] * scores
    quantiles = np.exp(quantiles) if family == "lognormal" else np.maximum(quantiles, 0)
    # Whole sizes are the family's values rounded, and a demand is for one unit at least.
    return np.where(histories.is_whole[:, None], np.maximum(quantiles.round(), 1), quantiles)
