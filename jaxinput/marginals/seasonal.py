"""A distribution for each season, and the calendar that says which a row is in."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.errors import InputError, check_count
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.strata import Stratified
from jaxinput.marginals.wrappers import as_marginal
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import Stack


class Seasonal(Stratified):
    """A distribution for each season, which a model's rows take in turn.

    On its own, or inside a wrapper or a mixture, it is the plain mixture of its seasons. A model
    that has one takes correlations only in the measure ``"base"``, since each season's values would
    have correlations of their own.

    Args:
        seasons: A list of marginals or frozen SciPy distributions.
        calendar: Each row's season, counting from 0, where they do not take turns. It starts again
            when it ends.

    Example:
        >>> quiet, busy = ji.marginals.Discrete([2]), ji.marginals.Discrete([8])
        >>> orders = ji.marginals.Seasonal([quiet, busy], [0, 0, 1])
        >>> ji.InputModel([orders]).sample(jax.random.key(0), 4)[:, 0].tolist()
        [2.0, 2.0, 8.0, 2.0]
    """

    calendar: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, seasons: Sequence[Any] | Stack[Marginal], calendar: Sequence[int] | None = None
    ) -> None:
        if not isinstance(seasons, Stack):
            if not isinstance(seasons, Sequence) or not seasons:
                raise InputError("Seasonal takes a list of marginals, one a season.")
            seasons = Stack.of([as_marginal(season) for season in seasons])
        if any(isinstance(group, Seasonal) for group in seasons.groups):
            raise InputError("A season cannot have seasons. List them all, with a calendar.")
        entries = range(len(seasons)) if calendar is None else np.ravel(calendar).tolist()
        self.calendar = tuple(check_count("A calendar's entry", entry, 0) for entry in entries)
        if set(self.calendar) != set(range(len(seasons))):
            raise InputError(
                f"The calendar must hold each of the seasons 0 to {len(seasons) - 1}, and no other."
            )
        self.components = seasons
        self.probabilities = to_device(np.bincount(self.calendar) / len(self.calendar))

    @property
    def seasons(self) -> list[Marginal]:
        """Each season's own marginal."""
        return self.components.items()

    def from_run(
        self, scores: Float[Array, "horizon replications"], start: Array | None = None
    ) -> Array:
        """Turn runs of normal scores into values, each by its row's season.

        Args:
            scores: One column a run.
            start: The row of the calendar at which they begin, which is its first by default.

        Returns:
            The values, in the shape of ``scores``.
        """
        horizon, replications = scores.shape
        if start is not None:
            offset = start % len(self.calendar)
            room = ((0, len(self.calendar) - 1), (0, 0))
            moved = jnp.roll(jnp.pad(scores, room), offset, axis=0)
            return jax.lax.dynamic_slice_in_dim(self.from_run(moved), offset, horizon)
        calendar = np.array(self.calendar[:horizon])
        rows, place = rows_by_season(calendar, len(self.components))
        padded = jnp.pad(scores, ((0, -horizon % len(calendar)), (0, 0)))
        cycles = jnp.swapaxes(padded.reshape(-1, len(calendar), replications), 0, 1)
        own = cycles[np.maximum(rows, 0)].reshape(len(rows), -1)
        values = self.components.map(lambda season, z: season.from_score(z), own).to_array()
        cycles = values.reshape(*rows.shape, -1, replications)[calendar, place]
        return jnp.swapaxes(cycles, 0, 1).reshape(-1, replications)[:horizon]


def rows_by_season(season: np.ndarray, seasons: int) -> tuple[np.ndarray, np.ndarray]:
    """Each season's rows, padded with −1 to one length; and each row's place in its season."""
    counts = np.bincount(season, minlength=seasons)
    order = np.argsort(season, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    rows = np.full((seasons, counts.max()), -1)
    rows[season, place] = np.arange(len(season))
    return rows, place
