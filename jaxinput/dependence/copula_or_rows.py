"""A fitted copula and the observed rows in one pytree, so that one program simulates both."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxinput.dependence.base import Dependence, Scores
from jaxinput.dependence.empirical import ObservedRows
from jaxinput.numerics.stack import replace_parts

# pyright: reportIncompatibleVariableOverride=false


class CopulaOrRows(Dependence):
    """Random rows come from the one that ``gives_rows`` picks.

    A user holds one only where the data refute the copula. So the rows answer for every other
    operation, or refuse it, and the copula only describes itself by its base correlations.
    """

    copula: Dependence
    rows: ObservedRows
    picks_rows: Bool[Array, ""]

    @property
    def gives_rows(self) -> Array:
        return self.picks_rows

    @property
    def dimension(self) -> int:
        return self.copula.dimension

    @property
    def is_serial(self) -> bool:
        return self.copula.is_serial

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        return jax.lax.cond(
            self.picks_rows,
            lambda: self.rows.scores(key, horizon, replications),
            lambda: self.copula.scores(key, horizon, replications),
        )

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Array, Any]:
        # Only one run without end comes this way, so both can be afforded.
        (fitted, one), (observed, other) = (
            part.run(key, own, horizon, replications)
            for part, own in zip((self.copula, self.rows), state or (None, None), strict=True)
        )
        return jnp.where(self.picks_rows, observed, fitted), (one, other)

    @property
    def matched_lags(self) -> int:
        return self.copula.matched_lags

    def lagged_correlation(self, lag: int) -> np.ndarray:
        return self.copula.lagged_correlation(lag)

    @property
    def correlation(self) -> Array:
        return self.copula.correlation

    def from_noise(self, noise: Scores) -> Scores:
        return self.rows.from_noise(noise)

    def to_noise(self, scores: Scores) -> Scores:
        return self.rows.to_noise(scores)

    def log_density(self, scores: Scores) -> Array:
        return self.rows.log_density(scores)

    def log_mean_density(self, lower: Scores, upper: Scores) -> Array:
        return self.rows.log_mean_density(lower, upper)

    def scores_given(
        self, key: PRNGKeyArray, rows: int, positions: tuple[int, ...], lower: Array, upper: Array
    ) -> Scores:
        return self.rows.scores_given(key, rows, positions, lower, upper)

    def __getattr__(self, name: str) -> Any:
        """The copula's parameters, such as ``loadings``, are read as they would be without rows."""
        if name.startswith("_") or name in self.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self.copula, name)


def with_only(tree: Any, *, rows: bool) -> Any:
    """With the rows alone, or the copula alone, wherever it holds both."""
    return replace_parts(tree, CopulaOrRows, lambda part: part.rows if rows else part.copula)
