"""A model that is taken as exact: every draw is the model itself."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.components.base import ComponentPosterior, Source
from jaxinput.marginals.base import Marginal
from jaxinput.models.components.base import Component
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.text import Block

# pyright: reportIncompatibleVariableOverride=false


class Specified(ComponentPosterior):
    component: Component
    scheme: ClassVar[str] = ""

    def __init__(self, component: Component) -> None:
        self.component = component

    @property
    def marginals(self) -> Stack[Marginal]:
        return self.component.stack

    @property
    def dependence(self) -> DependencePosterior:
        return KnownDependence(self.component.dependence)

    @property
    def observations(self) -> Array:
        return to_device(np.empty((0, len(self.marginals))))

    @property
    def sources(self) -> tuple[Source, ...]:
        return (Source("", 0, tuple(range(len(self.marginals)))),)

    def draw(self, key: PRNGKeyArray, index: Array) -> Component:
        return self.component

    def estimate(self) -> Component:
        return self.component


class KnownDependence(DependencePosterior):
    known: Dependence
    name: ClassVar[str] = "specified"

    @property
    def is_serial(self) -> bool:
        return self.known.is_serial

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Dependence:
        return self.known

    def estimate(self) -> Dependence:
        return self.known

    def blocks(self, names: Sequence[str]) -> list[Block]:
        return []
