"""The usual practice, for comparison: Croston's forecast with Syntetos and Boylan's correction."""

import numpy as np

_SMOOTHING = 0.1
# The negative binomial needs a variance above its mean.
_LEAST_DISPERSION = 1.05


def sba_targets(values: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The next period's targets, from demand of shape (periods, items) and h / (h + b).

    A target is the 1 − ``ratio`` quantile of a negative binomial, or for fractional demand a
    gamma, whose mean is the forecast and whose variance is the forecasts' smoothed squared error.
    """
    from scipy.stats import gamma, nbinom

    mean, variance = _smoothed(np.maximum(values, 0))
    live = mean > 0
    mean = np.where(live, mean, 1)
    variance = np.where(live, variance, 1)
    chance = 1 / np.maximum(variance / mean, _LEAST_DISPERSION)
    scale = np.maximum(variance / mean, 1e-9 * mean)
    counted = nbinom.isf(ratio, mean * chance / (1 - chance), chance)
    measured = gamma.isf(ratio, mean / scale, scale=scale)
    return np.where(live, np.where((values % 1 > 0).any(axis=0), measured, counted), 0)


def _smoothed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The forecast and its squared error after the last period. Smoothing starts from the means."""
    periods = (~np.isnan(values)).sum(axis=0)
    demands = np.maximum((values > 0).sum(axis=0), 1)
    total = np.nansum(values, axis=0)
    counted = np.maximum(periods, 1)
    size = total / demands
    interval = counted / demands
    elapsed = np.zeros(len(total))
    error = np.nansum((values - total / counted) ** 2, axis=0) / counted

    def forecast() -> np.ndarray:
        return (1 - _SMOOTHING / 2) * size / interval

    for demand in values:
        error += _SMOOTHING * np.nan_to_num((demand - forecast()) ** 2 - error)
        elapsed += ~np.isnan(demand)
        size += np.where(demand > 0, _SMOOTHING * (demand - size), 0)
        interval += np.where(demand > 0, _SMOOTHING * (elapsed - interval), 0)
        elapsed[demand > 0] = 0
    return forecast(), error
