"""The models that a posterior holds beside the fitted one, since that may be wrong."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinput.dependence.choice import FITTED
from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.resampling import EmpiricalPosterior
from jaxinput.numerics.arrays import to_device

SUPPORTED = -1
"""In place of a candidate's number: whichever the data set as a whole supports."""


class Candidates(eqx.Module):
    """All share the fitted model's marginals and row weights.

    They are numbered from the fitted model, which is 0. The observed units are 1, and any other
    models follow. ``analysis/candidates.py`` weighs them for each output.
    """

    observed: EmpiricalPosterior
    misfit: Float[Array, ""]
    """The evidence of the data as a whole against the fitted model, as a normal score."""
    most_observed: Float[Array, ""]
    """The greatest share of an output's draws that the observed units may have."""
    chosen: Int[Array, ""] | None = None
    """The one that draws are of. With None they are the fitted model's, and hold nothing else."""
    others: tuple[DependencePosterior, ...] = ()

    def adding(self, model: DependencePosterior) -> Self:
        return replace(self, others=(*self.others, model))

    def for_runs(self, horizon: int) -> Self:
        """Draws then hold every candidate, so that one program draws and one simulates them all."""
        chosen = to_device(np.int8(FITTED)) if self.chosen is None else self.chosen
        return replace(self, observed=self.observed.for_horizon(horizon), chosen=chosen)

    def choosing(self, candidate: Array) -> Self:
        """Where a data set lacks this candidate, its fitted model stands in."""
        assert self.chosen is not None
        candidate = jnp.where(candidate < 2 + len(self.others), candidate, FITTED)
        return replace(self, chosen=jnp.where(candidate == SUPPORTED, self.chosen, candidate))
