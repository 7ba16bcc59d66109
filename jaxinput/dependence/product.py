"""Groups of inputs, in any places, that are independent of one another."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.base import Dependence, Scores

Groups = tuple[tuple[int, ...], ...]
"""The inputs' positions, rising within each group."""


class Clustered(Dependence):
    """Each part gives the scores of one of the ``groups``. Rows are independent."""

    parts: tuple[Dependence, ...]
    groups: Groups = eqx.field(static=True)

    @property
    def dimension(self) -> int:
        return sum(map(len, self.groups))

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        each = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return self._merged(part.scores(own, horizon, replications) for part, own in each)

    @property
    def correlation(self) -> Array:
        return merged_matrix([part.correlation for part in self.parts], self.groups)

    def from_noise(self, noise: Scores) -> Scores:
        return self._merged(self._each(lambda part, at: part.from_noise(noise[at])))

    def to_noise(self, scores: Scores) -> Scores:
        return self._merged(self._each(lambda part, at: part.to_noise(scores[at])))

    def log_density(self, scores: Scores) -> Array:
        return jnp.stack(self._each(lambda part, at: part.log_density(scores[at]))).sum(axis=0)

    def log_mean_density(self, lower: Scores, upper: Scores) -> Array:
        terms = self._each(lambda part, at: part.log_mean_density(lower[at], upper[at]))
        return jnp.stack(terms).sum(axis=0)

    def scores_given(
        self, key: PRNGKeyArray, rows: int, positions: tuple[int, ...], lower: Array, upper: Array
    ) -> Scores:
        def given(part: Dependence, at: np.ndarray) -> Scores:
            own_key, own = jax.random.fold_in(key, at[0]), np.flatnonzero(np.isin(positions, at))
            if not len(own):
                return part.scores(own_key, rows, 1)[:, :, 0]
            places = tuple(np.searchsorted(at, np.array(positions)[own]).tolist())
            return part.scores_given(own_key, rows, places, lower[own], upper[own])

        return self._merged(self._each(given))

    def _each(self, use: Callable[[Dependence, np.ndarray], Array]) -> list[Array]:
        return [use(part, np.array(at)) for part, at in zip(self.parts, self.groups, strict=True)]

    def _merged(self, pieces: Iterable[Array]) -> Array:
        return jnp.concatenate(list(pieces))[_places(self.groups)]


def merged_matrix(blocks: Iterable[Array], groups: Groups) -> Array:
    return block_diag(*blocks)[_places(groups)][:, _places(groups)]


def _places(groups: Groups) -> np.ndarray:
    return np.argsort(np.concatenate(groups))
