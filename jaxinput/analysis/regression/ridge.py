"""Bayesian ridge regression on the columns' spline pieces, for any number of columns.

The prior holds that an output mostly follows each column's value or rank, and that columns often
act alike. How far each is so, and how much to shrink, go by the marginal likelihood.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

Pieces = Float[np.ndarray, "runs inputs pieces"]
Slopes = Float[np.ndarray, "*draws inputs pieces"]

# Prior variances: of a column's value, its rank and each piece; and of what all columns share.
_PRIORS = tuple(
    (*shape, shared)
    for shape in ((1, 1e-6, 1e-6), (1, 0.1, 0.03), (1, 1, 0.3), (0.3, 0.3, 1))
    for shared in (0.1, 10)
)
# The variance that the prior expects the pieces to explain, over that which they leave.
_SIGNALS = np.geomspace(0.03, 1e9, 48)
_TINY = 1e-300


class Ridge:
    """Each of the ``groups`` has an intercept of its own. One of these serves many outputs."""

    def __init__(self, pieces: Pieces, groups: np.ndarray, scales: Slopes) -> None:
        self.groups = groups
        self.scales = scales
        self.freedom = len(groups) - len(np.unique(groups))
        self._pieces = self.centred(pieces)
        self._factored: dict[tuple[float, ...], _Factors] = {}

    def centred(self, values: np.ndarray) -> np.ndarray:
        centred = np.array(values, dtype=float)
        for group in np.unique(self.groups):
            centred[self.groups == group] -= centred[self.groups == group].mean(axis=0)
        return centred

    def fit(self, outputs: np.ndarray) -> "RidgeFit":
        outputs = self.centred(outputs)
        has_several = len(self.scales) > 1
        priors = _PRIORS if has_several else _PRIORS[::2]
        fits = (self._factors(prior).fit(outputs, self.freedom) for prior in priors)
        return max(fits, key=lambda fit: fit.log_evidence)

    def _factors(self, prior: tuple[float, ...]) -> "_Factors":
        if prior not in self._factored:
            loadings = _Loadings.of(self._pieces, self.scales, prior)
            left, sizes, right = np.linalg.svd(loadings.terms(self._pieces), full_matrices=False)
            self._factored[prior] = _Factors(loadings, left, sizes, right)
        return self._factored[prior]


class _Loadings(NamedTuple):
    """From independent coefficients of equal variance to the pieces' slopes."""

    by_column: Float[np.ndarray, "inputs pieces terms"]
    shared: float

    @staticmethod
    def of(pieces: Pieces, scales: Slopes, prior: tuple[float, ...]) -> "_Loadings":
        inputs, count = scales.shape
        standard = 1 / np.where(scales > 0, scales, np.inf)
        inner = np.arange(count) % (count - 1) > 0
        lines = np.stack([1.0 * (scales > 0), standard * inner], axis=2)
        sizes = np.sqrt((np.einsum("rik,ikt->rit", pieces, lines) ** 2).mean(axis=0))
        lines *= np.sqrt(prior[:2]) / np.where(sizes > 0, sizes, np.inf)[:, None]
        each = standard[..., None] * np.eye(count) * np.sqrt(prior[2] / count)
        by_column = np.concatenate([lines, each], axis=2) / np.sqrt(inputs * sum(prior[:3]))
        return _Loadings(by_column / np.sqrt(1 + prior[3]), np.sqrt(prior[3]))

    def terms(self, pieces: Pieces) -> np.ndarray:
        by_column = np.swapaxes(np.swapaxes(pieces, 0, 1) @ self.by_column, 0, 1)
        return np.hstack(
            [self.shared * by_column.sum(axis=1), by_column.reshape(len(by_column), -1)]
        )

    def slopes(self, coefficients: np.ndarray) -> Slopes:
        by_column = coefficients.reshape(*coefficients.shape[:-1], len(self.by_column) + 1, -1)
        by_column = by_column[..., 1:, :] + self.shared * by_column[..., :1, :]
        return np.einsum("ikt,...it->...ik", self.by_column, by_column, optimize=by_column.ndim > 2)


class _Factors(NamedTuple):
    loadings: _Loadings
    left: np.ndarray
    sizes: np.ndarray
    right: np.ndarray

    def fit(self, outputs: np.ndarray, freedom: int) -> "RidgeFit":
        along = outputs @ self.left
        squares, evidence = _by_signal(outputs, along, self.sizes, freedom)
        return RidgeFit(self, along, squares, softmax(evidence), _total(evidence), freedom)


class RidgeFit(NamedTuple):
    factors: _Factors
    along: np.ndarray
    squares: np.ndarray
    chances: np.ndarray
    """Like ``squares``, the residual sum of squares with its penalty, these are by signal."""
    log_evidence: float
    freedom: int

    @property
    def slopes(self) -> Slopes:
        """The posterior mean."""
        loadings, _, sizes, right = self.factors
        return loadings.slopes((self.chances @ _gains(sizes) * self.along) @ right)

    def draw(self, generator: np.random.Generator, count: int) -> tuple[Slopes, np.ndarray]:
        """Slopes and residual variances from the posterior."""
        loadings, _, sizes, right = self.factors
        at = generator.choice(len(_SIGNALS), count, p=self.chances)
        signals = _SIGNALS[at, None]
        variances = self.squares[at] / generator.chisquare(self.freedom, count)
        left_over = 1 / (1 + signals * sizes**2)
        noise = generator.standard_normal((count, right.shape[1]))
        noise -= (noise @ right.T * (1 - np.sqrt(left_over))) @ right
        means = (signals * sizes * left_over * self.along) @ right
        return loadings.slopes(means + np.sqrt(signals * variances[:, None]) * noise), variances


class PlainRidge:
    """On (runs, terms) whose slopes have one prior variance, with an intercept."""

    def __init__(self, terms: np.ndarray) -> None:
        terms = terms - terms.mean(axis=0)
        self._scale = np.sqrt(max((terms**2).sum() / len(terms), _TINY))
        self._factors = np.linalg.svd(terms / self._scale, full_matrices=False)

    def fit(self, outputs: np.ndarray) -> tuple[np.ndarray, float]:
        """The slopes' posterior mean, and the log evidence."""
        (left, sizes, right) = self._factors
        outputs = outputs - outputs.mean()
        evidence = _by_signal(outputs, along := outputs @ left, sizes, len(outputs) - 1)[1]
        return (softmax(evidence) @ _gains(sizes) * along) @ right / self._scale, _total(evidence)


def _gains(sizes: np.ndarray) -> np.ndarray:
    return _SIGNALS[:, None] * sizes / (1 + _SIGNALS[:, None] * sizes**2)


def _by_signal(
    outputs: np.ndarray, along: np.ndarray, sizes: np.ndarray, freedom: int
) -> tuple[np.ndarray, np.ndarray]:
    growth = 1 + _SIGNALS[:, None] * sizes**2
    squares = max(outputs @ outputs - along @ along, 0) + (along**2 / growth).sum(axis=1)
    evidence = -np.log(growth).sum(axis=1) / 2 - freedom / 2 * np.log(squares + _TINY)
    # A signal above 1 is the less likely the greater it is.
    return squares, evidence - np.log1p(_SIGNALS) / 2


def _total(logs: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logs))
