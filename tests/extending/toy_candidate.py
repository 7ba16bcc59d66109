"""A third candidate from outside the package: the second input grows with the first one's size."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from jaxinput.dependence import Dependence
from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.methods.automatic import Automatic


class Folded(Dependence):
    dimension: ClassVar[int] = 2

    def scores(self, key, horizon, replications):
        first = jax.random.normal(key, (horizon, replications))
        return jnp.stack([first, -ndtri(2 * ndtr(-abs(first)) * (1 - 1e-6))])


class FoldedPosterior(DependencePosterior):
    name: ClassVar[str] = "folded"

    def draw(self, key, index, weights):
        return Folded()

    def estimate(self):
        return Folded()


class WithFolded(Automatic):
    def fit(self, key, rows):
        fitted = super().fit(key, rows)
        return fitted._replace(candidates=fitted.candidates.adding(FoldedPosterior()))
