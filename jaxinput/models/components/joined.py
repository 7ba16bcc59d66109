"""Marginals joined by a dependence: NORTA or, in time, VARTA."""

from typing import Any, Self

from jaxtyping import Array

from jaxinput.dependence.base import Dependence
from jaxinput.marginals.base import Marginal
from jaxinput.models import transforms
from jaxinput.models.components.base import Component, Mask, Runs
from jaxinput.numerics.stack import Stack, choose


class Joined(Component):
    stack: Stack[Marginal]
    dependence: Dependence

    @property
    def conditions(self) -> dict[int, str]:
        return {}

    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        flat = scores.reshape(len(scores), -1)
        return transforms.from_scores(self._sampled_stack, flat).reshape(scores.shape)

    @property
    def _sampled_stack(self) -> Stack[Marginal]:
        """Observed rows come back exactly, so that a part never exceeds its whole."""
        if (gives_rows := self.dependence.gives_rows) is None:
            return self.stack
        return self.stack.map(lambda marginal: marginal._unsmoothed(gives_rows))

    def log_prob(self, values: transforms.Values) -> Array:
        return transforms.log_prob(self.stack, self.dependence, values)

    def swapped(self, other: Any, marginals: Mask, dependences: Mask) -> Self:
        dependence = choose(dependences[0], other.dependence, self.dependence)
        return type(self)(other.stack.where(marginals, self.stack), dependence)
