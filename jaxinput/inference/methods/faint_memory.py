"""Doubt about an autocorrelation that the rows are too few to establish.

A first-order autoregression with a coefficient φ multiplies the variance of a mean by
(1 + φ)/(1 − φ). Each draw takes a φ from its posterior, and row weights with that variance.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from jaxinput.inference.checks.evidence import ratio
from jaxinput.inference.rows import Rows
from jaxinput.notes import Note, caution

_LEAST_ROWS = 20
# Beforehand, independence is as likely as not, and otherwise any of these is as likely as another.
_COEFFICIENTS = np.linspace(0.025, 0.875, 18)
# Independent tables of 30 rows pass this 6% of the time, and larger ones less.
_LEAST_CHANCE = 0.6
_DRAWS = 64


def dispersions(rows: Rows) -> tuple[np.ndarray | None, list[Note]]:
    """Evenly likely variances of the row weights, or None if autocorrelation is not likely."""
    ranks = rows.checks.ranks
    count = rows.table.rows
    varying = np.flatnonzero(ranks.any(axis=0))
    if count < _LEAST_ROWS or rows.patterns.sorted_by or not len(varying):
        return None, []
    # One column at a time is supposed to have the memory.
    logs = _log_likelihoods(ranks[:, varying])
    chances = softmax(np.append(0, logsumexp(logs, axis=1) - np.log(logs.size)))
    if 1 - chances[0] < _LEAST_CHANCE:
        return None, []
    places = np.searchsorted(np.cumsum(chances), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    coefficients = np.append(0, _COEFFICIENTS)[places]
    name = rows.table.names[varying[logs.max(axis=0).argmax()]]
    note = caution(
        "maybe-autocorrelated",
        f"The rows of {name!r} may be autocorrelated, with a chance of {1 - chances[0]:.0%}. They "
        "are simulated as independent, and intervals are widened for the doubt. If you know, say "
        'so when fitting: `dependence="varta"` if they are, `dependence="gaussian"` if not.',
        column=name,
        chance=float(1 - chances[0]),
    )
    return np.minimum((1 + coefficients) / (1 - coefficients), count / 4), [note]


def _log_likelihoods(series: np.ndarray) -> np.ndarray:
    """Of each coefficient for each column, against 0, with the mean and scale integrated out."""
    count = len(series)
    phi = _COEFFICIENTS[:, None]
    total = (series**2).sum(axis=0)
    ends = series[0] ** 2 + series[-1] ** 2
    lagged = (series[1:] * series[:-1]).sum(axis=0)
    squares = total + phi**2 * (total - ends) - 2 * phi * lagged
    # The columns sum to 0, so only their ends pull the generalised mean away from it.
    information = (1 - phi) * (count * (1 - phi) + 2 * phi)
    left = squares - (phi * (1 - phi) * (series[0] + series[-1])) ** 2 / information
    scale = np.log((1 - phi**2) * count / information)
    return (scale - (count - 1) * np.log(ratio(left, total))) / 2
