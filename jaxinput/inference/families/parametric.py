"""Parametric marginal posteriors: a family by its chance, refitted under the row weights."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.families.likelihood import Cells, redraw_parameters
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.one_of import OneOf, from_parameters
from jaxinput.numerics.streams import open_uniform
from jaxinput.runtime.branches import switch_in_turn


class ParametricPosterior(MarginalPosterior):
    """Its structure depends on the families that were tried, and never on which did best."""

    cells: Cells
    estimates: Float[Array, "families parameters"]
    chances: Float[Array, " families"]
    families: tuple[str, ...] = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Marginal:
        # A race of exponential times, which a family with no chance never wins.
        index = jnp.argmax(self.chances / -jnp.log(open_uniform(key, self.chances.shape)))
        return self._refitted(index, weights)

    def reweighted(self, weights: RowWeights) -> Marginal:
        return self._refitted(jnp.argmax(self.chances), weights)

    def _refitted(self, index: Array, weights: RowWeights) -> Marginal:
        refits = [partial(redraw_parameters, family) for family in self.families]
        if len(refits) == 1:
            parameters = refits[0](self.cells, self.estimates[0], weights)
            return from_parameters(self.families[0], parameters)
        parameters = switch_in_turn(index, refits, self.cells, self.estimates[index], weights)
        return OneOf(index, parameters, self.families)

    def estimate(self) -> Marginal:
        if len(self.families) == 1:
            return from_parameters(self.families[0], self.estimates[0])
        index = jnp.argmax(self.chances)
        return OneOf(index, self.estimates[index], self.families)
