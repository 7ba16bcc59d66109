"""Johnson's system: a normal score put through one of four curves."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Bounds, Marginal, Pair
from jaxinput.marginals.johnson_fitting import fit_data, fit_moments, unbounded_moments
from jaxinput.marginals.parameters import Scalar, positive, real
from jaxinput.marginals.positive import Lognormal
from jaxinput.numerics.arrays import Numbers, is_traced
from jaxinput.numerics.normal import normal_log_density, normal_log_tails
from jaxinput.numerics.quadrature import FourMoments, score_moments
from jaxinput.numerics.special import log_ratio


class Johnson(Marginal):
    """Johnson's system, in which gamma + delta × g((x − location) / scale) is standard normal.

    ``from_moments`` and ``from_data`` choose the kind and the parameters for you.

    Args:
        kind: The curve g(y). It is y for ``"SN"``, log y for ``"SL"``, asinh y for ``"SU"`` and
            log(y / (1 − y)) for ``"SB"``.
        gamma: The first shape.
        delta: The second shape, above 0.
        location: The origin of y. It is a bound for ``"SL"`` and ``"SB"``.
        scale: Above 0, except that an ``"SL"`` with a negative scale lies below its location and is
            skewed to the left.

    Example:
        >>> ji.marginals.Johnson.from_moments(mean=10, variance=4, skewness=1, kurtosis=5).kind
        'SU'
    """

    kind: str = eqx.field(static=True)
    gamma: Scalar
    delta: Scalar
    location: Scalar
    scale: Scalar

    def __init__(
        self,
        kind: str,
        gamma: ArrayLike,
        delta: ArrayLike,
        location: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
    ) -> None:
        check_choice("Johnson kind", kind, ("SN", "SL", "SU", "SB"))
        self.kind = kind
        self.gamma = real("Johnson gamma", gamma)
        self.delta = positive("Johnson delta", delta)
        self.location = real("Johnson location", location)
        self.scale = (real if kind == "SL" else positive)("Johnson scale", scale)
        if not is_traced(scale) and scale == 0:
            raise InputError("Johnson scale must not be 0.")

    @staticmethod
    def from_moments(mean: float, variance: float, skewness: float, kurtosis: float) -> "Johnson":
        """Find the one member of the system that has four given moments.

        Args:
            mean: The mean.
            variance: The variance, above 0.
            skewness: The skewness.
            kurtosis: The excess kurtosis, above ``skewness ** 2 − 2``.

        Returns:
            The distribution.

        Raises:
            InputError: If no distribution has these moments.
        """
        return Johnson(*fit_moments(mean, variance, skewness, kurtosis))

    @staticmethod
    def from_data(values: Numbers) -> "Johnson":
        """Fit each kind by maximum likelihood, and take the best by Schwarz's criterion.

        Args:
            values: The observations of one input.

        Returns:
            One distribution, with no input uncertainty. For that, use ``fit`` with ``"johnson"``.
        """
        return Johnson(*fit_data(values))

    def straightened(self, value: Array) -> Pair:
        """Apply the curve that makes the distribution normal.

        Args:
            value: A value inside the support.

        Returns:
            Its normal score, and the logarithm of that score's slope.
        """
        offset = value - self.location
        standard = offset / self.scale
        if self.kind == "SB":
            rest = (self.location + self.scale) - value
            curve = log_ratio(offset, rest)
            log_slope = -jnp.log(standard * (rest / self.scale))
        elif self.kind == "SU":
            curve = jnp.arcsinh(standard)
            log_slope = -jnp.log(jnp.hypot(1, standard))
        elif self.kind == "SL":
            curve = jnp.log(standard)
            log_slope = -jnp.log(standard)
        else:
            curve = standard
            log_slope = 0
        score = jnp.sign(self.scale) * (self.gamma + self.delta * curve)
        return score, log_slope + jnp.log(self.delta / jnp.abs(self.scale))

    def _support(self) -> Bounds:
        if self.kind == "SL":
            rises = self.scale > 0
            return jnp.where(rises, self.location, -jnp.inf), jnp.where(
                rises, jnp.inf, self.location
            )
        if self.kind == "SB":
            return self.location, self.location + self.scale
        return -jnp.inf, jnp.inf

    def _from_score(self, score: Array) -> Array:
        curve = (jnp.sign(self.scale) * score - self.gamma) / self.delta
        if self.kind == "SB":
            gap = self.scale * jax.nn.sigmoid(jnp.where(curve < 0, curve, -curve))
            return jnp.where(curve < 0, self.location + gap, (self.location + self.scale) - gap)
        inverse = {"SN": jnp.asarray, "SL": jnp.exp, "SU": jnp.sinh}[self.kind]
        return self.location + self.scale * inverse(curve)

    def _log_tails(self, value: Array) -> Pair:
        return normal_log_tails(self.straightened(value)[0])

    def _log_prob(self, value: Array) -> Array:
        inside = self._is_interior(value)
        score, log_slope = self.straightened(self._kept(value, inside))
        return jnp.where(inside, normal_log_density(score) + log_slope, -jnp.inf)

    def _moments(self) -> FourMoments:
        centre = -self.gamma / self.delta
        spread = 1 / self.delta
        sign = jnp.sign(self.scale)
        if self.kind == "SB":
            # Measure from the end that the mass is nearer, where shares keep their digits.
            sign = jnp.where(centre < 0, 1, -1)
            shares = score_moments(lambda z: jax.nn.sigmoid(sign * centre + spread * z), 128)
            standard = shares._replace(mean=jnp.where(centre < 0, shares.mean, 1 - shares.mean))
        elif self.kind == "SU":
            standard = unbounded_moments(jnp, centre, spread)
        elif self.kind == "SL":
            standard = Lognormal(centre, spread)._moments()
        else:
            standard = FourMoments.of(centre, spread**2, 0, 0)
        mirrored = standard._replace(skewness=sign * standard.skewness)
        return mirrored.rescaled(self.location, self.scale)
