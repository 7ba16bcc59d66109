"""One of two dependences, chosen by an array, so that draws of both have one pytree structure."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxinput.dependence.base import Dependence, Scores


class Either(Dependence):
    first: Dependence
    second: Dependence
    is_second: Bool[Array, ""]

    @property
    def dimension(self) -> int:
        return self.first.dimension

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        return self._chosen(lambda part: part.scores(key, horizon, replications))

    def from_noise(self, noise: Scores) -> Scores:
        return self._chosen(lambda part: part.from_noise(noise))

    def to_noise(self, scores: Scores) -> Scores:
        return self._chosen(lambda part: part.to_noise(scores))

    def log_density(self, scores: Scores) -> Array:
        return self._chosen(lambda part: part.log_density(scores))

    def _chosen(self, use: Callable[[Dependence], Array]) -> Array:
        return jax.lax.cond(self.is_second, lambda: use(self.second), lambda: use(self.first))
