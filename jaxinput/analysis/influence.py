"""Each row's influence on an output, from how the draws' means go with their row weights.

That is a regression with a slope for every row, and few draws for each. So its prior holds that
rows with like values have like influence, and the marginal likelihood says how far they do.
"""

from functools import cached_property
from itertools import combinations

import numpy as np

from jaxinput.analysis.regression.ridge import PlainRidge
from jaxinput.errors import InputError
from jaxinput.inference.checks.evidence import centred_ranks, ratio
from jaxinput.inference.components import JoinedPosterior
from jaxinput.inference.posterior import Posterior
from jaxinput.numerics.stack import parts_of
from jaxinput.simulation.runners.draws import Draws

_MOST_ROWS = 5000
_LEAST_DRAWS = 100
_MOST_DRAWS = 1000
_MOST_PAIRED = 8
_KNOTS = (0.1, 0.25, 0.5, 0.75, 0.9)
# The shares of the influences' prior variance that are each row's own.
_SEPARATE_SHARES = (0.003, 0.1, 0.7)


class Influence:
    def __init__(self, draws: Draws) -> None:
        self._draws = draws
        self._ridges: dict[bytes, list[tuple[np.ndarray, PlainRidge]]] = {}

    def __call__(self, means: np.ndarray, indices: np.ndarray | None) -> np.ndarray:
        """Each row's influence, given the output's mean under the draws with these indices."""
        usable = np.flatnonzero(np.isfinite(means))[:_MOST_DRAWS]
        if reason := self._obstacle(len(usable)):
            raise InputError(f"No row's influence can be given: {reason}.")
        indices = usable if indices is None else indices[usable]
        if (known := indices.tobytes()) not in self._ridges:
            weights = self._row_weights(indices)
            self._ridges[known] = [self._ridge(weights, share) for share in _SEPARATE_SHARES]
        fits = [(scales, *ridge.fit(means[usable])) for scales, ridge in self._ridges[known]]
        scales, slopes, _ = max(fits, key=lambda fit: fit[2])
        separate, shared = np.split(scales * slopes, [len(self._features)])
        parts = np.split(separate + self._features @ shared, self._starts)
        return np.concatenate([(part - part.mean()) / (len(part) - 1) for part in parts])

    @property
    def _posterior(self) -> Posterior:
        assert isinstance(self._draws.source, Posterior)
        return self._draws.source

    @property
    def _starts(self) -> np.ndarray:
        """The rows at which the data sets after the first begin."""
        return np.cumsum([s.held for s in self._posterior.component.sources if s.held])[:-1]

    def _obstacle(self, draws: int) -> str:
        posterior = self._posterior
        if posterior.dependence.is_serial or self._draws.estimate.component.on_clock:
            return "in a series or a log, the rows do not act apart"
        if not 0 < posterior.rows == len(posterior.observations) <= _MOST_ROWS:
            return f"it takes a table of up to {_MOST_ROWS:,} rows, each one observation"
        if any(part.scheme != "joint" for part in parts_of(posterior, JoinedPosterior)):
            return "only the joint scheme gives a row one weight"
        return f"it takes {2 * _LEAST_DRAWS} draws or more" if draws < _LEAST_DRAWS else ""

    def _row_weights(self, indices: np.ndarray) -> np.ndarray:
        parts = np.split(self._draws.row_weights(indices), self._starts, axis=1)
        return np.hstack([part / part.sum(axis=1, keepdims=True) for part in parts])

    @cached_property
    def _features(self) -> np.ndarray:
        """(rows, terms): each column's value, rank and hinges; and products of pairs."""
        values = np.asarray(self._posterior.observations, float)
        values = values[:, ~np.isnan(values).all(axis=0)]
        hinges = np.maximum(values - np.nanquantile(values, _KNOTS, axis=0)[:, None], 0)
        lines = _standardised(values), _standardised(centred_ranks(values))
        pairs = combinations(range(min(values.shape[1], _MOST_PAIRED)), 2)
        products = [line[:, i] * line[:, j] for i, j in pairs for line in lines]
        others = _standardised(np.column_stack([*hinges, *products]))
        return np.hstack([*lines, others / 3])

    def _ridge(self, weights: np.ndarray, separate: float) -> tuple[np.ndarray, PlainRidge]:
        rows, terms = self._features.shape
        shared = (1 - separate) / max((self._features**2).sum() / rows, 1)
        scales = np.sqrt(np.repeat([separate, shared], [rows, terms]))
        return scales, PlainRidge(np.hstack([weights, weights @ self._features]) * scales)


def _standardised(columns: np.ndarray) -> np.ndarray:
    """With 0 in a gap."""
    centred = np.nan_to_num(columns - np.nanmean(columns, axis=0))
    return ratio(centred, centred.std(axis=0))
