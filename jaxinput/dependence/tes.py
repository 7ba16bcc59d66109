"""Melamed's TES processes: a random walk round a circle, read as uniform values."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, UInt32

from jaxinput.dependence.base import SerialDependence
from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.wrappers import as_marginal
from jaxinput.numerics.arrays import Scalar, as_floats, chance, positive, to_device
from jaxinput.numerics.normal import score_between

State = tuple[UInt32[Array, " replications"], UInt32[Array, ""]]
"""Each series' place on the circle, and the number of rows so far."""

# Places are whole numbers that wrap round, so no rounding builds up over a long series.
_CIRCLE = 2.0**32


class Tes(SerialDependence):
    """One input's series, from a random walk round the unit circle that is read as uniform values.

    The function ``tes`` finds the steps that give an autocorrelation.

    Args:
        width: The scale of the steps, which by default are uniform on ±width/2. A width of 1 then
            gives independent rows.
        stitching: ξ, from 0 to 1. The place u becomes u/ξ below ξ and (1 − u)/(1 − ξ) above it,
            which is still uniform but has no jump where the circle closes. 0 and 1 leave the jump.
        alternating: Whether it is TES⁻, in which every second value is reflected, so that the lag-1
            correlation is negative. The reflection comes after the stitching, so any ξ reaches the
            whole negative range.
        innovation: A marginal, or a frozen SciPy distribution. A step is then ``width`` times a
            draw from it, modulo 1.
    """

    width: Scalar
    stitching: Scalar
    alternating: Bool[Array, ""]
    innovation: Marginal | None = None

    def __init__(
        self,
        width: ArrayLike,
        stitching: ArrayLike = 0.5,
        alternating: bool = False,
        innovation: Any = None,
    ) -> None:
        if alternating not in (True, False):
            raise InputError(f"alternating must be True or False, not {alternating!r}.")
        self.innovation = None if innovation is None else as_marginal(innovation)
        is_uniform = innovation is None
        self.width = (
            chance("Tes width", width, above=0) if is_uniform else positive("Tes width", width)
        )
        self.stitching = chance("Tes stitching", stitching)
        self.alternating = to_device(bool(alternating))

    @property
    def dimension(self) -> int:
        return 1

    def run(
        self, key: PRNGKeyArray, state: State | None, horizon: int, replications: int
    ) -> tuple[Array, State]:
        start_key, step_key = jax.random.split(key)
        if state is None:
            state = jax.random.bits(start_key, (replications,), jnp.uint32), jnp.uint32(0)
        steps = self._steps(step_key, (horizon, replications))
        steps = jnp.round(steps * _CIRCLE).astype(jnp.int32).view(jnp.uint32)
        places = state[0] + jnp.cumsum(steps, axis=0, dtype=jnp.uint32)
        rows = state[1] + jnp.arange(1, horizon + 1, dtype=jnp.uint32)

        # Distances to the two ends of the slope that a place is on keep both tails accurate.
        peak = (self.stitching * _CIRCLE).astype(jnp.uint32)
        rising = places <= peak
        distances = (
            jnp.where(rising, places, ~places),
            jnp.where(rising, peak - places, places - peak),
        )
        scores = score_between(*(as_floats(distance) + 0.5 for distance in distances))
        reflected = self.alternating & (rows % 2 == 0)
        return jnp.where(reflected[:, None], -scores, scores)[None], (places[-1], rows[-1])

    def _steps(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Array:
        """Steps round the circle, between −1/2 and 1/2."""
        if self.innovation is None:
            return (jax.random.uniform(key, shape) - 0.5) * self.width
        steps = self.innovation.from_score(jax.random.normal(key, shape)) * self.width
        return steps - jnp.round(steps)
