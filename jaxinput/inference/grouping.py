"""Find groups of columns that show no correlation with one another, on the host.

One false link joins two groups, so the discoveries whose rate is controlled are the groups, and not
the links. Among many true links, Benjamini and Hochberg's rule would let false ones join them all.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxinput.inference.checks.evidence import centred_ranks, ratio, standardised
from jaxinput.numerics.stack import Groups


class Grouping(NamedTuple):
    groups: Groups
    """Those of two or more columns."""
    strongest: float
    """The largest rank correlation, in size, that is left between groups or lone columns."""
    pooled: float
    """The sum of all those that are left, in standard errors."""


def find_groups(values: np.ndarray, rate: float) -> Grouping:
    """Link the pairs whose p-value is at most ``rate`` × groups / pairs.

    About ``rate`` × groups links are then false, and each spoils at most one group. As in
    Benjamini and Hochberg's rule, the count is the largest that gives at least that many groups.
    """
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

    ranks = centred_ranks(values)
    seen = 1.0 * ~np.isnan(values)
    both = seen.T @ seen
    sums = ranks.T @ seen
    squares = (ranks**2).T @ seen
    totals = ranks.T @ ranks - ratio(sums * sums.T, both)
    scale = squares * squares.T
    evidence = standardised(totals, ratio(scale, both), (ranks**2).T @ ranks**2)
    varying = int(ranks.any(axis=0).sum())
    pairs = max(varying * (varying - 1) // 2, 1)
    # Whatever the bar, the links of the strongest spanning tree give the same groups as all do.
    tree = minimum_spanning_tree(-np.triu(np.abs(evidence), 1))

    def linked(count: int) -> np.ndarray:
        return connected_components(tree < ndtri(rate * count / pairs / 2), directed=False)[1]

    candidates = ((count, linked(count)) for count in range(varying // 2, 1, -1))
    labels = next((at for count, at in candidates if len(_shared(at)) >= count), linked(1))
    apart = np.triu(labels[:, None] != labels)
    return Grouping(
        tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in _shared(labels)),
        float(np.abs(ratio(totals, np.sqrt(scale))[apart]).max(initial=0)),
        _pooled(ranks, labels),
    )


def _shared(labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(labels) > 1)


def _pooled(ranks: np.ndarray, labels: np.ndarray) -> float:
    """Correlations too weak to show one by one can still add up in the variance of a total."""
    sums = np.zeros((labels.max() + 1, len(ranks)))
    np.add.at(sums, labels, ranks.T)
    terms = sums.sum(axis=0) ** 2 - (sums**2).sum(axis=0)
    return float(ratio(terms.sum(), np.sqrt((terms**2).sum())))
