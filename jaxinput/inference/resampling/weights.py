"""Row weights that vary more than the Bayesian bootstrap's, for rows that are worth fewer."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxinput.inference.base import RowWeights

# No row is left with nothing, or a season or a family's fit could be.
LEAST_WEIGHT = 1e-4


def dispersed(weights: RowWeights, variance: Array) -> RowWeights:
    """Weights of mean 1 and this variance, at least 1, from standard exponential ones.

    An exponential value's excess over a threshold is exponential again, so this is the Bayesian
    bootstrap of a random share of the rows.
    """
    scale = (variance + 1) / 2
    return jnp.maximum(scale * (weights - jnp.log(scale)), LEAST_WEIGHT * weights)
