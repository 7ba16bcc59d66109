"""The correlation matrix nearest to a symmetric matrix that is not one."""

import numpy as np

_MOST_STEPS = 5000
_TOLERANCE = 1e-9


def nearest_correlation(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The positive semidefinite X with a unit diagonal that minimises Σ weights (X − matrix)².

    The alternating direction method splits this into a weighted average, entry by entry, and the
    removal of negative eigenvalues. The answer is a correlation matrix wherever the steps stop.
    """
    stated = weights[(weights > 0) & ~np.eye(len(matrix), dtype=bool)]
    penalty = np.median(stated) if stated.size else 1.0
    valid = matrix
    pressure = np.zeros_like(matrix)
    for step in range(1, _MOST_STEPS + 1):
        close = (weights * matrix + penalty * (valid - pressure)) / (weights + penalty)
        np.fill_diagonal(close, 1)
        eigenvalues, eigenvectors = np.linalg.eigh(close + pressure)
        before = valid
        valid = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
        pressure = pressure + close - valid
        gap = np.abs(close - valid).max()
        movement = np.abs(valid - before).max()
        if max(gap, movement) < _TOLERANCE:
            break
        # The two shrink fastest when the penalty keeps them of a size.
        if step % 10 == 0 and max(gap, movement) > 5 * min(gap, movement):
            change = 2.0 if gap > movement else 0.5
            penalty = penalty * change
            pressure = pressure / change
    scales = np.sqrt(np.diag(valid))
    return np.clip(valid / np.outer(scales, scales), -1, 1)
