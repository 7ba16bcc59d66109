"""Estimates from ranks, as they would come out under other row weights.

An estimate has a pseudo-value for each row. Their mean is the estimate, and their weighted mean is
the estimate from the weighted likelihood, to first order. So a draw costs one dot product.
"""

import numpy as np
from scipy.special import ndtri

RULED_OUT = -1e30
"""A gain that no weights can make the best."""


def rank_scores(values: np.ndarray) -> np.ndarray:
    """The normal scores of rank / (rows + 1), along the last axis."""
    rows = values.shape[-1]
    grid = ndtri(np.arange(1, rows + 1) / (rows + 1))
    scores = np.empty(values.shape)
    np.put_along_axis(scores, np.argsort(values, axis=-1), grid, axis=-1)
    return scores


def through_ranks(scores: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """What a row adds to a mean by way of the ranks: more weight on it lifts every row above it.

    ``slopes`` are those of the mean's terms in the normal ``scores``. This is the correction of
    Genest, Ghoudi and Rivest, without which the marginals would count as known.
    """
    order = np.broadcast_to(np.argsort(scores, axis=-1), slopes.shape)
    ordered = np.take_along_axis(slopes * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2), order, -1)
    above = (ordered / 2 - np.cumsum(ordered, axis=-1)) / scores.shape[-1]
    added = np.empty(slopes.shape)
    np.put_along_axis(added, order, above - above.mean(axis=-1, keepdims=True), axis=-1)
    return added
