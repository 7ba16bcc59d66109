"""A dependence that an array chooses among several, so that their draws have one structure."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence, Scores
from jaxinput.numerics.stack import replace_parts

FITTED = 0
OBSERVED = 1
"""The numbers of the first two candidates."""

# pyright: reportIncompatibleVariableOverride=false


class Either(Dependence):
    """One of two copulas."""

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


class ChosenCandidate(Dependence):
    """Random rows come from the candidate that is ``chosen``.

    A user holds one only where the data refute the fitted model. So the observed units answer for
    every other operation, or refuse it, and the fitted model only describes itself.
    """

    candidates: tuple[Dependence, ...]
    chosen: Int[Array, ""]

    @property
    def gives_rows(self) -> Array:
        return jnp.array([bool(part.gives_rows) for part in self.candidates])[self.chosen]

    @property
    def dimension(self) -> int:
        return self.candidates[FITTED].dimension

    @property
    def is_serial(self) -> bool:
        return self.candidates[FITTED].is_serial

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        branches = [partial(part.scores, key, horizon, replications) for part in self.candidates]
        return jax.lax.switch(self.chosen, branches)

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Array, Any]:
        # Only one run without end comes this way, so all can be afforded.
        befores = zip(self.candidates, state or [None] * len(self.candidates), strict=True)
        runs = [part.run(key, before, horizon, replications) for part, before in befores]
        scores, states = zip(*runs, strict=True)
        return jax.lax.select_n(self.chosen, *scores), states

    @property
    def matched_lags(self) -> int:
        return self.candidates[FITTED].matched_lags

    def lagged_correlation(self, lag: int) -> np.ndarray:
        return self.candidates[FITTED].lagged_correlation(lag)

    @property
    def correlation(self) -> Array:
        return self.candidates[FITTED].correlation

    def from_noise(self, noise: Scores) -> Scores:
        return self.candidates[OBSERVED].from_noise(noise)

    def to_noise(self, scores: Scores) -> Scores:
        return self.candidates[OBSERVED].to_noise(scores)

    def log_density(self, scores: Scores) -> Array:
        return self.candidates[OBSERVED].log_density(scores)

    def log_mean_density(self, lower: Scores, upper: Scores) -> Array:
        return self.candidates[OBSERVED].log_mean_density(lower, upper)

    def scores_given(
        self, key: PRNGKeyArray, rows: int, positions: tuple[int, ...], lower: Array, upper: Array
    ) -> Scores:
        return self.candidates[OBSERVED].scores_given(key, rows, positions, lower, upper)

    def __getattr__(self, name: str) -> Any:
        """The fitted model's parameters, such as ``loadings``, are read as they would be alone."""
        if name.startswith("_") or name in self.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self.candidates[FITTED], name)


def with_only(tree: Any, candidate: int) -> Any:
    """With this candidate alone wherever there is a choice, or else the fitted model."""

    def alone(choice: ChosenCandidate) -> Dependence:
        return choice.candidates[candidate if candidate < len(choice.candidates) else FITTED]

    return replace_parts(tree, ChosenCandidate, alone)
