"""The posterior of inputs taken to be independent, which holds no doubt."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.independent import Independent
from jaxinput.inference.posterior import DependencePosterior, RowWeights
from jaxinput.numerics.arrays import to_device


class IndependentPosterior(DependencePosterior):
    inputs: int = eqx.field(static=True)

    name: ClassVar[str] = "independent"

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Independent:
        return self.estimate()

    def estimate(self) -> Independent:
        return Independent(self.inputs)

    @property
    def correlation(self) -> Array:
        return to_device(np.eye(self.inputs)[None])
