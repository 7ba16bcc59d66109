"""What ``"auto"`` keeps beside the model that it chose, since the choice may be wrong."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxinput.inference.resampling import EmpiricalPosterior


class ModelDoubt(eqx.Module):
    rows: EmpiricalPosterior | None
    """The other model. A single column of independent rows needs none."""
    misfit: Float[Array, ""]
    """The evidence of the table as a whole against the copula, as a normal score."""
    most_share: Float[Array, ""]
    """The greatest share of an output's draws that the rows may have."""
    picks_rows: Bool[Array, ""] | None
    """Whether draws are of the rows. With None they are the copula's, and hold nothing else."""
    dispersions: Float[Array, " draws"] | None
    """Variances of the row weights, for rows that are taken as independent and may not be."""
