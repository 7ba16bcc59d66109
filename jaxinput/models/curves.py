"""How a pair's correlation rises with the base correlation ρ of its normal scores.

By Mehler's formula each measure is a power series in ρ, and the coefficient of ρⁿ is an inner
product of two vectors, one from each marginal. So d expansions serve all pairs. Near ±1 the series
is slow if both marginals have steps, and there a pair is integrated directly.
"""

import abc
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtr, owens_t

from jaxinput.numerics.staircase import Staircase, hermite_coefficients, overlay

_KENDALL_ORDERS = 128
_NODES = np.linspace(-6, 6, 301)


class Curves(abc.ABC):
    """One measure of correlation, for every pair of some marginals."""

    def __init__(self, staircases: Sequence[Staircase]) -> None:
        self.staircases = staircases

    @cached_property
    def expansions(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        return self._expand()

    @abc.abstractmethod
    def _expand(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        """A (marginals, width) array for each of ρ, ρ², …, and each marginal's omitted share."""

    @abc.abstractmethod
    def direct(self, first: int, second: int, base: float) -> float:
        """One pair's correlation, without the series."""

    def coefficients(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Those of 1, ρ, ρ², … down the rows, for each pair."""
        low = first.min()
        high = first.max() + 1
        products = [
            part[first, 0] * part[second, 0]
            if part.shape[1] == 1
            else (part[low:high] @ part.T)[first - low, second]
            for part in self.expansions[0]
        ]
        return np.stack([np.zeros(len(first)), *products])

    def error_bound(self, first: np.ndarray, second: np.ndarray, base: np.ndarray) -> np.ndarray:
        """The most that the series leaves out, by the Cauchy–Schwarz inequality."""
        parts, omitted = self.expansions
        omitted = np.maximum(omitted, 0)
        return np.sqrt(omitted[first] * omitted[second]) * np.abs(base) ** (len(parts) + 1)


class ProductMoment(Curves):
    """Pearson's correlation, which on mid-ranks is Spearman's."""

    def _expand(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        spreads = np.sqrt([steps.variance or 1 for steps in self.staircases])
        hermite = hermite_coefficients(self.staircases) / spreads[:, None]
        return list(hermite.T[:, :, None]), 1 - (hermite**2).sum(axis=1)

    def direct(self, first: int, second: int, base: float) -> float:
        one = self.staircases[first]
        other = self.staircases[second]
        cuts = other.cuts
        values = other.centred
        if base < 0:
            cuts = -cuts[::-1]
            values = values[::-1]
        # The scores are aU + bV and aU − bV. Given V, both are step functions of U.
        a = math.sqrt((1 + abs(base)) / 2)
        b = math.sqrt((1 - abs(base)) / 2)

        def covariance_given(v: float) -> float:
            masses, own, others = overlay((one.cuts - b * v) / a, (cuts + b * v) / a)
            return float(masses @ (one.centred[own] * values[others]))

        nodes = _NODES if b else np.zeros(1)
        covariance = np.average(
            [covariance_given(v) for v in nodes], weights=np.exp(-(nodes**2) / 2)
        )
        return float(covariance / math.sqrt(one.variance * other.variance))


class Concordance(Curves):
    """Kendall's tau-b: the mean of sign(X − X′) sign(Y − Y′), scaled by the chances of no tie."""

    def _expand(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        # Only where a marginal rises matters, which is the same for all that have no ties.
        kinds = [(steps.cuts.tobytes(), steps.levels.tobytes()) for steps in self.staircases]
        examples = dict(zip(kinds, self.staircases, strict=True))
        expanded = {kind: _sign_expansion(steps) for kind, steps in examples.items()}
        matrices, omitted = zip(*(expanded[kind] for kind in kinds), strict=True)
        flipped = np.stack(matrices)[:, ::-1]
        parts = [
            np.diagonal(flipped, order - _KENDALL_ORDERS, axis1=1, axis2=2).copy()
            for order in range(1, _KENDALL_ORDERS + 1)
        ]
        return parts, np.array(omitted)

    def direct(self, first: int, second: int, base: float) -> float:
        one = self.staircases[first]
        other = self.staircases[second]
        scale = math.sqrt(_untied(one) * _untied(other))
        if abs(base) == 1:
            order = slice(None, None, int(base))
            masses, own, others = overlay(one.cuts, base * other.cuts[order])
            cells = one.levels[own] + np.abs(other.levels[order][others] - other.levels[order][0])
            both = np.bincount(cells, masses * (one.atoms[own] * other.atoms[order][others] > 0))
            return base * (_untied(one) + _untied(other) - 1 + float(both @ both)) / scale
        joint = _joint_cdf(_coarse_cuts(one), _coarse_cuts(other), base)
        table = np.diff(np.diff(joint, axis=0), axis=1)
        lower_left = joint[:-1, :-1]
        lower_right = joint[:-1, -1:] - joint[:-1, 1:]
        return float(2 * (table * (lower_left - lower_right)).sum() / scale)


def _untied(steps: Staircase) -> float:
    """The chance that two independent values differ."""
    return float(steps.masses @ (1 - steps.atoms))


def _sign_expansion(steps: Staircase) -> tuple[np.ndarray, float]:
    """E[sign(X − X′) hₖ(Z) hₗ(Z′)], scaled, and the share of its square beyond the orders kept."""
    rises = np.diff(steps.values) > 0
    tails = np.vstack([ndtr(-steps.cuts), steps.hermite_tails()[:_KENDALL_ORDERS]])[:, rises]
    tails = np.hstack([np.eye(len(tails), 1), tails])
    crossed = tails[:, 1:] @ tails[:, :-1].T
    matrix = (crossed - crossed.T) / math.sqrt(_untied(steps) if rises.any() else 1)
    kept = np.add.outer(np.arange(len(matrix)), np.arange(len(matrix))) <= _KENDALL_ORDERS
    return matrix, 1 - (matrix[kept] ** 2).sum()


def _coarse_cuts(steps: Staircase) -> np.ndarray:
    """The cuts beside any sizeable atom, and elsewhere no more than 64 to a unit of score."""
    rises = np.diff(steps.values) > 0
    cuts = steps.cuts[rises]
    beside_atom = np.maximum(steps.atoms[:-1], steps.atoms[1:])[rises] > 1e-3
    buckets = np.floor(64 * np.clip(cuts, -4.5, 4.5))
    return cuts[beside_atom | (np.diff(buckets, prepend=-np.inf) > 0)]


def _joint_cdf(first: np.ndarray, second: np.ndarray, base: float) -> np.ndarray:
    """The bivariate normal distribution function by Owen's T, on cuts with both ends added."""
    h, k = (np.where(cuts == 0, 1e-14, cuts) for cuts in (first[:, None], second))
    spread = math.sqrt(1 - base**2)
    joint = np.zeros((len(first) + 2, len(second) + 2))
    joint[1:-1, 1:-1] = (
        (ndtr(h) + ndtr(k) - (h * k < 0)) / 2
        - owens_t(h, (k - base * h) / (h * spread))
        - owens_t(k, (h - base * k) / (k * spread))
    )
    joint[1:-1, -1] = ndtr(first)
    joint[-1, 1:-1] = ndtr(second)
    joint[-1, -1] = 1
    return joint
