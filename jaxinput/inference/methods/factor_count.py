"""How many factors the data support, by how well each count predicts rows that are held out.

It runs on the host, on normal scores and maximum-likelihood fits, and only guides the chains.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxinput.inference.ranks import Ranks

_MOST_FACTORS = 20
_FOLDS = 5
_MOST_ROWS = 5000
_EM_STEPS = 20
_TURNS = 50
_LEAST_RESIDUAL = 0.02
_ROWS_A_FACTOR = 5


class FactorChoice(NamedTuple):
    factors: int
    gains: np.ndarray
    """Each held-out row's log density, less that under independence."""


def normal_scores(ranks: Sequence[Ranks]) -> np.ndarray:
    """Standardised scores of mid-ranks, as (rows, inputs), with 0 in a gap."""
    rows = len(ranks[0].level)
    kept = np.linspace(0, rows - 1, min(rows, _MOST_ROWS)).astype(int)
    scores = np.stack([ndtri((column.start + column.end)[kept] / 2) for column in ranks], axis=1)
    seen = np.stack([column.level[kept] < rows for column in ranks], axis=1)
    scores = seen * (scores - (scores * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1))
    return scores / np.where(scores.any(axis=0), scores.std(axis=0), 1)


def choose_factors(scores: np.ndarray) -> FactorChoice:
    """The fewest factors that predict within a standard error of the best count."""
    rows, inputs = scores.shape
    # Beyond Ledermann's bound, factors have more parameters than the matrix has entries.
    identified = int(inputs + 0.5 - np.sqrt(8 * inputs + 1) / 2)
    most = max(1, min(_MOST_FACTORS, identified, rows // _ROWS_A_FACTOR))
    folds = [(fitted, held, host_principal_axes(fitted, most)) for fitted, held in _folds(scores)]
    gains: list[np.ndarray] = []
    for count in range(1, most + 1):
        each = (_gains(held, *_em_steps(fitted, axes[:count])) for fitted, held, axes in folds)
        gains.append(np.concatenate(list(each)))
        if np.argmax(np.mean(gains, axis=1)) < count - 2:
            break
    shortfalls = max(gains, key=np.mean) - np.array(gains)
    close = shortfalls.mean(axis=1) <= shortfalls.std(axis=1) / np.sqrt(rows)
    return FactorChoice(int(close.argmax()) + 1, gains[close.argmax()])


def full_matrix_gains(scores: np.ndarray) -> np.ndarray:
    """Each held-out row's gain in log density under a full matrix, at its posterior mean."""

    def gains(fitted: np.ndarray, held: np.ndarray) -> np.ndarray:
        covariance = (fitted.T @ fitted + np.eye(scores.shape[1])) / (len(fitted) + 1)
        distances = (np.linalg.solve(covariance, held.T).T * held).sum(axis=1)
        return ((held**2).sum(axis=1) - distances - np.linalg.slogdet(covariance)[1]) / 2

    return np.concatenate([gains(*fold) for fold in _folds(scores)])


def rough_loadings(scores: np.ndarray, factors: int) -> np.ndarray:
    """Loadings to start the chains from, as (factors, inputs), for residuals of unit variance."""
    loadings, residuals = _em_steps(scores, host_principal_axes(scores, factors))
    return _quartimax(loadings / np.sqrt(residuals))


def _quartimax(loadings: np.ndarray) -> np.ndarray:
    """Rotate to few large loadings, which the prior favours and chains are slow to find."""
    turned = loadings
    for _ in range(_TURNS):
        left, _, right = np.linalg.svd(turned**3 @ loadings.T)
        turned = left @ right @ loadings
    return turned


def _folds(scores: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    # Unbroken stretches keep a row's neighbours in time from giving it away.
    parts = np.array_split(np.arange(len(scores)), min(_FOLDS, len(scores)))
    return [(np.delete(scores, part, axis=0), scores[part]) for part in parts]


def host_principal_axes(scores: np.ndarray, count: int) -> np.ndarray:
    if min(scores.shape) > 10 * _MOST_FACTORS > count:
        from scipy.sparse.linalg import svds

        _, sizes, axes = svds(scores, count, v0=np.cos(np.arange(min(scores.shape))))
    else:
        _, sizes, axes = np.linalg.svd(scores, full_matrices=False)
    scaled = (np.asarray(sizes)[:, None] * axes)[np.argsort(-sizes)[:count]] / len(scores) ** 0.5
    return np.pad(scaled, ((0, count - len(scaled)), (0, 0)))


def _em_steps(scores: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and residual variances after steps of EM."""
    rows = len(scores)
    # One imagined row keeps a column that barely varies here from looking certain.
    variances = ((scores**2).sum(axis=0) + 1) / rows
    residuals = np.maximum(variances - (loadings**2).sum(axis=0), 0.1)
    for _ in range(_EM_STEPS):
        doubt = np.linalg.inv(np.eye(len(loadings)) + loadings / residuals @ loadings.T)
        factors = doubt @ (loadings / residuals) @ scores.T
        cross = factors @ scores / rows
        loadings = np.linalg.solve(doubt + factors @ factors.T / rows, cross)
        residuals = np.maximum(variances - (loadings * cross).sum(axis=0), _LEAST_RESIDUAL)
    return loadings, residuals


def _gains(held: np.ndarray, loadings: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each held-out row's gain in log density, by Woodbury's identity, with no full matrix."""
    root = np.linalg.cholesky(np.eye(len(loadings)) + loadings / residuals @ loadings.T)
    explained = (np.linalg.solve(root, loadings / residuals @ held.T) ** 2).sum(axis=0)
    log_determinant = np.log(residuals).sum() + 2 * np.log(np.diag(root)).sum()
    return (held**2 @ (1 - 1 / residuals) + explained - log_determinant) / 2
