"""Groups of inputs, in any places, that are independent of one another."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.base import Dependence, Scores
from jaxinput.numerics.stack import Groups, merged, merged_matrix, rows_at


class Product(Dependence):
    """Each part gives the scores of one of the ``groups``, and refuses what it cannot do."""

    parts: tuple[Dependence, ...]
    groups: Groups = eqx.field(static=True)

    @property
    def dimension(self) -> int:
        return sum(map(len, self.groups))

    @property
    def is_serial(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return any(part.is_serial for part in self.parts)

    @property
    def matched_lags(self) -> int:
        return max(part.matched_lags for part in self.parts)

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        return self.run(key, None, horizon, replications)[0]

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Array, Any]:
        keys = jax.random.split(key, len(self.parts))
        states = state or (None,) * len(self.parts)
        runs = [
            part.run(part_key, before, horizon, replications)
            for part, part_key, before in zip(self.parts, keys, states, strict=True)
        ]
        scores, states = zip(*runs, strict=True)
        return merged(scores, self.groups), states

    @property
    def correlation(self) -> Array:
        return merged_matrix([part.correlation for part in self.parts], self.groups)

    def lagged_correlation(self, lag: int) -> np.ndarray:
        matrix = np.zeros((self.dimension,) * 2)
        for part, group in zip(self.parts, self.groups, strict=True):
            matrix[np.ix_(group, group)] = part.lagged_correlation(lag)
        return matrix

    def from_noise(self, noise: Scores) -> Scores:
        return merged((part.from_noise(*rows) for part, rows in self._split(noise)), self.groups)

    def to_noise(self, scores: Scores) -> Scores:
        return merged((part.to_noise(*rows) for part, rows in self._split(scores)), self.groups)

    def log_density(self, scores: Scores) -> Array:
        terms = [part.log_density(*rows) for part, rows in self._split(scores)]
        return jnp.stack(terms).sum(axis=0)

    def log_mean_density(self, lower: Scores, upper: Scores) -> Array:
        terms = [part.log_mean_density(*rows) for part, rows in self._split(lower, upper)]
        return jnp.stack(terms).sum(axis=0)

    def scores_given(
        self, key: PRNGKeyArray, rows: int, positions: tuple[int, ...], lower: Array, upper: Array
    ) -> Scores:
        def given(part: Dependence, group: tuple[int, ...]) -> Scores:
            part_key = jax.random.fold_in(key, group[0])
            if not len(inside := np.flatnonzero(np.isin(positions, group))):
                return part.scores(part_key, rows, 1)[:, :, 0]
            places = tuple(group.index(positions[place]) for place in inside)
            return part.scores_given(part_key, rows, places, lower[inside], upper[inside])

        return merged(map(given, self.parts, self.groups), self.groups)

    def _split(self, *arrays: Array) -> Iterator[tuple[Dependence, list[Array]]]:
        for part, group in zip(self.parts, self.groups, strict=True):
            yield part, [rows_at(array, group) for array in arrays]
