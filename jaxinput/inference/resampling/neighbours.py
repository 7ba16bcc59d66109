"""Fill a table's gaps without chains, from the rows that are most like theirs."""

import numpy as np
from scipy.special import ndtri

from jaxinput.inference.checks.evidence import ratio
from jaxinput.inference.gaps import Latent
from jaxinput.inference.rows import Rows

_NEIGHBOURS = 8
_MOST_CANDIDATES = 2000
_GAPS_AT_ONCE = 2000
_MANY_STATES = 64
_FEW_STATES = 8
_MOST_CELLS = 2**22
_TIE_BREAK = 1e-3
_ROWS_FOR_A_SLOPE = 30


def neighbours_scores(rows: Rows, in_time: bool) -> Latent | None:
    """States of the free columns' normal scores, or None if they have no gaps.

    Each state draws its donors under Bayesian-bootstrap weights of its own, so the states differ
    as far as the donors are in doubt. The gaps of one row tend to share a donor.
    """
    is_gap = np.isnan(rows.table.values[:, rows.free.positions])
    if not is_gap.any():
        return None
    ranks = [rows.ranks[position] for position in rows.free.positions]
    scores = np.column_stack([ndtri((column.start + column.end) / 2) for column in ranks])
    count = rows.table.rows
    generator = np.random.default_rng(0)
    states = _MANY_STATES if _MANY_STATES * scores.size <= _MOST_CELLS else _FEW_STATES
    weights = generator.standard_exponential((states, count))
    picks = generator.random((states, count))
    # In a series, rows that are near in time are alike too.
    extra = np.linspace(-2, 2, count) if in_time else _TIE_BREAK * generator.random(count)
    points = np.column_stack([scores, extra])
    is_known = np.column_stack([~is_gap, np.ones(count)])

    latent = np.tile(scores.T.astype(np.float32), (states, 1, 1))
    for place in np.flatnonzero(is_gap.any(axis=0)).tolist():
        seen = np.flatnonzero(~is_gap[:, place])
        gaps = np.flatnonzero(is_gap[:, place])
        seen = seen[np.linspace(0, len(seen) - 1, min(len(seen), _MOST_CANDIDATES)).astype(int)]
        for batch in np.array_split(gaps, 1 + len(gaps) // _GAPS_AT_ONCE):
            nearest = seen[_nearest(points[batch], is_known[batch], points[seen])]
            reached = weights[:, nearest].cumsum(axis=-1)
            chosen = (reached < picks[:, batch, None] * reached[..., -1:]).sum(axis=-1)
            latent[:, place, batch] = scores[nearest[np.arange(len(batch)), chosen], place]
        if len(seen) >= _ROWS_FOR_A_SLOPE:
            latent[:, place, gaps] += _beyond_the_donors(scores, place, seen, gaps)
    return latent


def _beyond_the_donors(
    scores: np.ndarray, place: int, seen: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """What to add where a column's best predictor lies outside the range that any donor has."""
    centred = scores[seen] - scores[seen].mean(axis=0)
    products = centred[:, place] @ centred
    squares = (centred**2).sum(axis=0)
    products[place] = 0
    best = ratio(products**2, squares).argmax()
    predictor = scores[:, best]
    within = np.clip(predictor[gaps], predictor[seen].min(), predictor[seen].max())
    return ratio(products, squares)[best] * (predictor[gaps] - within)


def _nearest(points: np.ndarray, is_known: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """For each point, the closest candidates on the coordinates that it has. The others are 0."""
    distances = is_known @ (candidates**2).T - 2 * points @ candidates.T
    count = min(_NEIGHBOURS, len(candidates))
    return np.sort(np.argpartition(distances, count - 1, axis=1)[:, :count], axis=1)
