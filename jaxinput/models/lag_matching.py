"""Match correlations between rows as well as within one, and make them stationary."""

from collections.abc import Sequence

import numpy as np

from jaxinput.marginals.base import Marginal
from jaxinput.models.matching import Matcher
from jaxinput.numerics.autoregression import block_toeplitz, persistence, yule_walker
from jaxinput.numerics.stack import Stack

Entry = tuple[int, int, int]
"""A lag, the input now, and the input that many rows earlier."""

_MOST_PERSISTENCE = 1 - 1e-5
_TOLERANCE = 1e-7
# A repair would otherwise end at a series that repeats itself for ever.
_DAMPING = 0.999
_MOST_STEPS = 2000


class LagMatcher:
    """A :class:`Matcher` for a matrix at each lag. It pairs the inputs with their own copies."""

    def __init__(self, marginals: Stack[Marginal], names: Sequence[str], measure: str) -> None:
        self.inputs = len(names)
        self.measure = measure
        self.pairs = Matcher(Stack.of(marginals.items() * 2), [*names, *names], measure)

    def correlation(self, base: np.ndarray, lag: int) -> np.ndarray:
        return self._cut_out(self.pairs.correlation(self._paired(base, lag)), lag)

    def correlations(self, base: np.ndarray) -> np.ndarray:
        return np.stack([self.correlation(matrix, lag) for lag, matrix in enumerate(base)])

    def base(self, targets: np.ndarray) -> tuple[np.ndarray, list[Entry]]:
        """The base correlations, and the entries that fall short of their target at ±1."""
        matrices = []
        short = []
        for lag, target in enumerate(targets):
            matrix, pairs = self.pairs.base(self._paired(target, lag))
            matrices.append(self._cut_out(matrix, lag))
            short += [(lag, i, j % self.inputs) for i, j in pairs]
        return np.stack(matrices), short

    def _paired(self, matrix: np.ndarray, lag: int) -> np.ndarray:
        paired = np.zeros((2 * self.inputs,) * 2)
        self._cut_out(paired, lag)[:] = matrix
        return np.triu(paired, 1) + np.triu(paired, 1).T + np.eye(len(paired))

    def _cut_out(self, paired: np.ndarray, lag: int) -> np.ndarray:
        return paired[: self.inputs, self.inputs :] if lag else paired[: self.inputs, : self.inputs]


def fault(base: np.ndarray) -> str | None:
    """Why no stationary Gaussian series has these correlations, if none has."""
    least = np.linalg.eigvalsh(block_toeplitz(base))[0]
    if least < -_TOLERANCE:
        return f"the base matrix of {len(base)} rows together has the eigenvalue {least:.2g}"
    if persistence(yule_walker(base)[0]) > _MOST_PERSISTENCE:
        return "they leave a part of the series that never forgets its start"
    return None


def nearest_stationary(base: np.ndarray) -> np.ndarray:
    """The nearest correlations that a stationary Gaussian series can have.

    The alternating direction method splits this into an average along the matrix's diagonals of
    blocks and the removal of negative eigenvalues.
    """
    lags, inputs, _ = base.shape
    wanted = block_toeplitz(base)
    valid = wanted
    pressure = np.zeros_like(wanted)
    close = base
    for _ in range(_MOST_STEPS):
        blocks = ((wanted + valid - pressure) / 2).reshape(lags, inputs, lags, inputs)
        close = np.stack([np.diagonal(blocks, lag, 0, 2).mean(axis=-1) for lag in range(lags)])
        np.fill_diagonal(close[0], 1)
        eigenvalues, eigenvectors = np.linalg.eigh(pressure + block_toeplitz(close))
        before = valid
        valid = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
        gap = block_toeplitz(close) - valid
        pressure = pressure + gap
        if max(np.abs(gap).max(), np.abs(valid - before).max()) < _TOLERANCE:
            break
    # The steps may stop just short of validity, which a little independent noise makes up for.
    noise = max(0, -np.linalg.eigvalsh(block_toeplitz(close))[0])
    close[0] += noise * np.eye(inputs)
    return close / (1 + noise) * _DAMPING ** np.arange(lags)[:, None, None]
