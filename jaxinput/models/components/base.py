"""The interface that every component of an input model shares."""

import abc
from collections.abc import Callable, Collection, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.models.transforms import Values
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.text import listing, quoted

Runs = Float[Array, "inputs horizon replications"]
Statistic = Callable[[Array, Array], Array]
Mask = Bool[Array, " inputs"]


class Component(eqx.Module):
    """Makes some of a model's columns, from the normal scores that its ``dependence`` gives.

    However deep the nesting, ``stack`` and ``dependence`` cover all its columns in order, so what
    needs only the scores (a design, conditioning, a correlation) is written once, for all.
    """

    stack: eqx.AbstractVar[Stack[Marginal]]
    """Each column's distribution on its own."""
    dependence: eqx.AbstractVar[Dependence]

    @property
    @abc.abstractmethod
    def conditions(self) -> dict[int, str]:
        """By position, what makes a column's distribution differ by row, such as "seasons"."""

    @abc.abstractmethod
    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        """The values of runs of scores, which follow ``start`` earlier rows."""

    @abc.abstractmethod
    def log_prob(self, values: Values) -> Float[Array, " rows"]:
        """The logarithm of each row's density, where there are no ``conditions``."""

    @abc.abstractmethod
    def swapped(self, other: Any, marginals: Mask, dependences: Mask) -> Self:
        """With these columns' marginals, and those columns' dependences, from another draw."""

    def expectations(self, statistic: Statistic, scores: Array, arguments: Array) -> Array:
        """By column, a quadrature's ``statistic(values, argument)`` at (places, nodes) ``scores``.

        The statistic must be linear in the distribution, so that strata can be taken apart.
        """
        values = self.from_scores(jnp.broadcast_to(scores, (len(arguments), *scores.shape)))
        return jax.vmap(statistic)(values, arguments)

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Runs, Any]:
        """The rows that follow ``state``, or new runs given None; and the state after them."""
        before, start = state or (None, None)
        scores, after = self.dependence.run(key, before, horizon, replications)
        rows = jnp.int32(horizon) if start is None else start + horizon
        return self.from_scores(scores, start), (after, rows)


def check_unconditional(
    component: Component,
    names: Sequence[str],
    operation: str,
    positions: Collection[int] | None = None,
) -> None:
    """Refuse an operation that needs all the columns, or those named, to be alike in every row."""
    found = {at: on for at, on in component.conditions.items() if not positions or at in positions}
    if found:
        raise InputError(
            f"A model with {listing(dict.fromkeys(found.values()))} does not offer {operation}, "
            f"since each row has its own distribution of {quoted(names[at] for at in found)}. Draw "
            "rows with model.sample(key, rows), or model each case apart."
        )
