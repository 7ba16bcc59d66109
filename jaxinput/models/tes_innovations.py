"""Search for the step density that gives a TES process its autocorrelations at several lags.

The density is level on each of some equal cells, as in Jelenković and Melamed's fitting of TES.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxinput.marginals.histogram import Histogram
from jaxinput.numerics.arrays import to_device

_CELLS = 256
_MIDDLES = np.fft.fftfreq(_CELLS)
_DRIFTS = np.linspace(0, 0.5, 9)
_SPREADS = (0.15, 0.03)
_SOLVED = 1e-5


class StepDensity(NamedTuple):
    miss: float
    """The greatest at any lag."""
    reached: np.ndarray
    masses: np.ndarray
    alternating: bool

    def as_marginal(self) -> Histogram:
        edges = (np.arange(_CELLS + 1) - 0.5) / _CELLS - 0.5
        reached = np.append(0, np.cumsum(np.fft.fftshift(self.masses)))
        return Histogram(to_device(edges), to_device(reached / reached[-1]))


def nearest_density(spectra: dict[bool, np.ndarray], target: np.ndarray) -> StepDensity:
    """The first search that meets the target, or else the best.

    Args:
        spectra: For TES⁻ and for TES⁺, each harmonic's share of the variance at even and odd lags.
        target: The autocorrelations from lag 1.
    """
    folded = {alternating: _folded(shares, len(target)) for alternating, shares in spectra.items()}
    found = []
    falls = bool(target[0] < 0)
    # Each start is a bump of steps about a drift, since a drift round the circle makes a cycle.
    for spread, drift, alternating in itertools.product(_SPREADS, _DRIFTS, (falls, not falls)):
        start = np.exp((np.cos(2 * np.pi * (_MIDDLES - drift)) - 1) / (2 * np.pi * spread) ** 2)
        masses, reached = _least_squares(folded[alternating], target, start)
        found.append(StepDensity(np.abs(reached - target).max(), reached, masses, alternating))
        if found[-1].miss < _SOLVED:
            break
    return min(found, key=lambda each: each.miss)


def _folded(shares: np.ndarray, lags: int) -> np.ndarray:
    """Harmonics a multiple of the cells apart differ only by a sinc, so they are summed."""
    harmonics = np.arange(shares.shape[1])
    damping = np.sinc(harmonics / _CELLS)
    return np.array(
        [np.bincount(harmonics % _CELLS, shares[k % 2] * damping**k) for k in range(1, lags + 1)]
    )


def _least_squares(
    folded: np.ndarray, target: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The masses, and their autocorrelations. Lag k takes the step's transform to the power k."""
    from scipy.optimize import minimize

    lags = np.arange(1, len(target) + 1)[:, None]

    def autocorrelations(masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        transform = np.fft.fft(masses)
        terms = folded * transform ** (lags - 1)
        return (terms * transform).real.sum(axis=1), lags * terms

    def error(weights: np.ndarray) -> tuple[float, np.ndarray]:
        reached, slopes = autocorrelations(masses := weights / weights.sum())
        slope = np.fft.fft(((reached - target)[:, None] * slopes).sum(axis=0)).real
        return ((reached - target) ** 2).sum() / 2, (slope - slope @ masses) / weights.sum()

    options = {"ftol": 1e-13, "gtol": 1e-10, "maxiter": 300}
    weights = minimize(error, start, jac=True, bounds=[(1e-12, None)] * _CELLS, options=options).x
    return weights / weights.sum(), autocorrelations(weights / weights.sum())[0]
