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
    """In a model's rows, each of ``seasons`` in turn. On its own, the mixture of them all.

    ``calendar`` lists each row's season, counting from 0, where they do not simply take turns. It
    starts again when it ends.

    >>> import jax, jaxinput as ji
    >>> orders = Seasonal([ji.marginals.Discrete([2]), ji.marginals.Discrete([8])], [0, 0, 1])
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
        return self.components.items()

    def from_run(
        self, scores: Float[Array, "horizon replications"], start: Array | None = None
    ) -> Array:
        """The values with these scores, from the calendar's first row or ``start`` rows on."""
        horizon, replications = scores.shape
        if start is not None:
            offset, room = start % len(self.calendar), ((0, len(self.calendar) - 1), (0, 0))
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
    counts, order = np.bincount(season, minlength=seasons), np.argsort(season, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    rows = np.full((seasons, counts.max()), -1)
    rows[season, place] = np.arange(len(season))
    return rows, place
