"""The same rows in another order, for the second run of a pair."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

# In a shorter series, even one seam would change what the run is like.
_LEAST_ROTATED = 16


class Reordering(NamedTuple):
    """Each data set gets an order of its own, in which rows keep their place among the seasons."""

    sources: tuple[int, ...]
    """For each column, a number that it shares with those that it may depend on."""
    period: int
    is_serial: bool
    """A series is only rotated, so that it has one seam."""
    on_clock: tuple[int, ...] = ()
    """These columns stay as they are. Their summaries' expected values are approximate."""

    @property
    def has_dependence(self) -> bool:
        return self.is_serial or len(set(self.sources)) < len(self.sources)

    def rows_taken(self, counts: np.ndarray) -> np.ndarray:
        """A stream's counts, with those of dependent columns that kept pace raised to the most.

        One value of a row may end a run before the others are read. Leaving those out of the
        summaries would bias them.
        """
        is_alike = np.equal.outer(self.sources, self.sources)
        most = (is_alike * counts).max(axis=1)
        return np.where(2 * counts >= most, most, counts)

    def order(self, key: PRNGKeyArray, horizon: int) -> Int[Array, "inputs horizon"]:
        count = max(self.sources) + 1
        cycles = horizon // self.period
        unmoved = jnp.tile(jnp.arange(cycles), (count, 1))
        if self.is_serial:
            shifts = cycles * np.arange(1, count + 1) // (count + 1) * (horizon >= _LEAST_ROTATED)
            moved = (unmoved + shifts[:, None]) % max(cycles, 1)
        else:
            moved = jax.random.permutation(key, unmoved, axis=1, independent=True)
        rows = (moved[..., None] * self.period + jnp.arange(self.period)).reshape(count, -1)
        rest = jnp.tile(jnp.arange(cycles * self.period, horizon), (count, 1))
        is_held = np.isin(range(len(self.sources)), self.on_clock)[:, None]
        return jnp.where(
            is_held, jnp.arange(horizon), jnp.hstack([rows, rest])[np.array(self.sources)]
        )
