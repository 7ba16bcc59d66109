"""The posterior of one data set: its marginals and their dependence, under shared row weights."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.errors import check_choice
from jaxinput.inference.base import DependencePosterior, MarginalPosterior
from jaxinput.inference.components.base import ComponentPosterior, Source
from jaxinput.models.components.base import Component
from jaxinput.models.components.conditional import join
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import exponential

SCHEMES = ("joint", "independent", "fixed")


class JoinedPosterior(ComponentPosterior):
    """Where the marginals are by season, so are the components that it draws."""

    marginals: Stack[MarginalPosterior]
    dependence: DependencePosterior
    observations: Float[Array, "rows inputs"]
    scheme: str = eqx.field(static=True)

    @property
    def sources(self) -> tuple[Source, ...]:
        return (Source("", len(self.observations), tuple(range(len(self.marginals)))),)

    def draw(self, key: PRNGKeyArray, index: Array) -> Component:
        check_choice("scheme", self.scheme, SCHEMES)
        (rows, inputs), is_joint = self.observations.shape, self.scheme == "joint"
        keys = jax.random.split(key, inputs + 2)
        weight_key, dependence_key, marginal_keys = keys[0], keys[1], keys[2:]
        drawn = exponential(weight_key, (rows,) if is_joint else (inputs, rows))
        weights = self.dependence.marginal_weights(dependence_key, index, drawn)
        if self.scheme == "fixed":
            marginals = self.marginals.map(lambda part: part.estimate())
        elif weights.ndim == 1:
            marginals = self.marginals.map(lambda part, k: part.draw(k, weights), marginal_keys)
        else:
            marginals = self.marginals.map(lambda p, k, w: p.draw(k, w), marginal_keys, weights)
        shared = drawn if is_joint else None
        return join(marginals, self.dependence.draw_given(dependence_key, index, shared, marginals))

    def estimate(self) -> Component:
        return join(self.marginals.map(lambda part: part.estimate()), self.dependence.estimate())

    def with_scheme(self, scheme: str) -> Self:
        return replace(self, scheme=scheme)

    def settled(self) -> Self:
        settled = self.dependence.settled()
        return self if settled is self.dependence else replace(self, dependence=settled)
