"""A copula of two inputs, whose family is a number so that one compiled program serves them all."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxinput.dependence.pair_families import (
    CLAYTON,
    FAMILIES,
    FRANK,
    GAUSSIAN,
    GUMBEL,
    STUDENT,
    from_depth,
    to_depth,
)
from jaxinput.errors import InputError
from jaxinput.numerics.arrays import as_floats, is_traced, parameter, to_device
from jaxinput.numerics.normal import normal_cdf, truncated_normal
from jaxinput.numerics.quadrature import legendre_rule
from jaxinput.numerics.student import LEAST_DEGREES, MOST_DEGREES

_ROTATIONS = (0, 90, 180, 270)
# Clayton's and Frank's formulas divide by the parameter, and this is independence to 7 digits.
_LEAST_THETA = 1e-7
_NODES = 64


class Pair(eqx.Module):
    """A copula of two inputs, which is one link of a ``Vine``.

    Build it with the method named for its family. Its functions take and give normal scores, and
    stay finite at any parameter. The tests hold them to pyvinecopulib's.

    Args:
        family: The family's number.
        parameter: Its correlation or θ.
        degrees: A Student pair's degrees of freedom.
        rotation: 90 mirrors the first input, 270 the second, and 180 both.

    Example:
        >>> ji.dependence.Pair.gumbel(2.0, rotation=180)
        Pair.gumbel(2, rotation=180)
    """

    family: Int[Array, "*edges"]
    parameter: Float[Array, "*edges"]
    degrees: Float[Array, "*edges"]
    rotation: Int[Array, "*edges"]

    @staticmethod
    def gaussian(correlation: ArrayLike) -> "Pair":
        """A pair without joint extremes. Kendall's τ is 2 arcsin(ρ) / π.

        Args:
            correlation: The base correlation ρ, from −1 to 1.

        Returns:
            The pair.
        """
        return _built("gaussian", _correlation(correlation))

    @staticmethod
    def student(correlation: ArrayLike, degrees: ArrayLike) -> "Pair":
        """A pair with joint extremes in all four corners. Kendall's τ is 2 arcsin(ρ) / π.

        Args:
            correlation: ρ, from −1 to 1.
            degrees: The degrees of freedom, 2 at least. The fewer, the more joint extremes.

        Returns:
            The pair.
        """
        return _built("student", _correlation(correlation), checked_degrees(degrees))

    @staticmethod
    def clayton(theta: ArrayLike, rotation: int = 0) -> "Pair":
        """A pair whose low values come together. Kendall's τ is θ / (θ + 2).

        Args:
            theta: θ, which is 0 or more.
            rotation: 0, or 90 to mirror the first input, 270 the second and 180 both.

        Returns:
            The pair.
        """
        checked = parameter("Clayton's theta", theta, at_least=0, scalar=True)
        return _built("clayton", checked, rotation=rotation)

    @staticmethod
    def gumbel(theta: ArrayLike, rotation: int = 0) -> "Pair":
        """A pair whose high values come together. Kendall's τ is 1 − 1/θ.

        Args:
            theta: θ, which is 1 or more.
            rotation: 0, or 90 to mirror the first input, 270 the second and 180 both.

        Returns:
            The pair.
        """
        checked = parameter("Gumbel's theta", theta, at_least=1, scalar=True)
        return _built("gumbel", checked, rotation=rotation)

    @staticmethod
    def frank(theta: ArrayLike) -> "Pair":
        """A pair with fewer joint extremes than a Gaussian one.

        Args:
            theta: θ, which has the sign of the correlation.

        Returns:
            The pair.
        """
        return _built("frank", parameter("Frank's theta", theta, scalar=True))

    def swapped(self) -> "Pair":
        """Exchange the two inputs.

        Returns:
            The same copula with its inputs in the other order.
        """
        return Pair(self.family, self.parameter, self.degrees, -self.rotation % 360)

    def log_density(self, first: ArrayLike, second: ArrayLike) -> Array:
        """The logarithm of the copula's density.

        Args:
            first: The first input's normal scores.
            second: The second input's.

        Returns:
            One number for each pair of scores.
        """
        return _apply(self, "log_density", as_floats(first), as_floats(second))

    def conditional(self, first: ArrayLike, second: ArrayLike) -> Array:
        """The first input's distribution function, given the second.

        Args:
            first: The first input's normal scores.
            second: The second input's.

        Returns:
            The normal scores of those probabilities.
        """
        return _apply(self, "conditional", as_floats(first), as_floats(second))

    def inverse(self, level: ArrayLike, second: ArrayLike) -> Array:
        """The inverse of ``conditional``.

        Args:
            level: What ``conditional`` gives.
            second: The second input's normal scores.

        Returns:
            The first input's normal scores.
        """
        return _apply(self, "inverse", as_floats(level), as_floats(second))

    def cdf(self, first: ArrayLike, second: ArrayLike) -> Array:
        """The probability that both scores are at most these, by quadrature.

        Args:
            first: The first input's normal scores.
            second: The second input's.

        Returns:
            One probability for each pair of scores.
        """
        return _cdf(self, as_floats(first), as_floats(second))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.family):
            return super().__repr__()
        name = FAMILIES[int(self.family)]
        degrees = f", {float(self.degrees):.4g}" if name == "student" else ""
        rotation = f", rotation={int(self.rotation)}" if self.rotation else ""
        return f"Pair.{name}({float(self.parameter):.4g}{degrees}{rotation})"


def checked_degrees(degrees: ArrayLike) -> Array:
    return parameter("The degrees of freedom", degrees, at_least=LEAST_DEGREES, scalar=True)


def _correlation(value: ArrayLike) -> Array:
    checked = parameter("A pair's correlation", value, scalar=True)
    if not is_traced(checked) and abs(float(checked)) > 1:
        raise InputError(f"A pair's correlation must lie between −1 and 1, not {value!r}.")
    return checked


def _built(family: str, value: Array, degrees: Array | None = None, rotation: int = 0) -> Pair:
    if rotation not in _ROTATIONS:
        raise InputError(f"The rotation must be 0, 90, 180 or 270, not {rotation!r}.")
    degrees = to_device(MOST_DEGREES) if degrees is None else degrees
    number, turn = (to_device(np.int32(n)) for n in (FAMILIES.index(family), rotation))
    return Pair(number, value, degrees, turn)


@jax.jit(static_argnames="operation")
def _apply(pair: Pair, operation: str, first: Array, second: Array) -> Array:
    first, second = jnp.broadcast_arrays(first, second)
    is_mirrored = (pair.family == FAMILIES.index("frank")) & (pair.parameter < 0)
    sign = jnp.where((pair.rotation == 90) | (pair.rotation == 180) | is_mirrored, -1, 1)
    first = sign * first
    second = jnp.where(pair.rotation >= 180, -second, second)
    is_density = operation == "log_density"
    # Under vmap every branch runs, so each must be safe with another family's parameter.
    correlation = jnp.where(pair.family < 2, pair.parameter, 0)
    theta = jnp.maximum(jnp.abs(pair.parameter), _LEAST_THETA)

    def archimedean() -> Array:
        depths = to_depth(first), to_depth(second)
        branches = (
            lambda: getattr(CLAYTON, operation)(*depths, theta),
            lambda: getattr(GUMBEL, operation)(*depths, jnp.where(theta < 1, 1, theta)),
            lambda: getattr(FRANK, operation)(*depths, theta),
        )
        result = jax.lax.switch(pair.family - 2, branches)
        return result if is_density else from_depth(result)

    branches = (
        lambda: getattr(GAUSSIAN, operation)(first, second, correlation),
        lambda: getattr(STUDENT, operation)(first, second, correlation, pair.degrees),
        archimedean,
    )
    result = jax.lax.switch(pair.family, branches)
    return result if is_density else sign * result


@jax.jit
def _cdf(pair: Pair, first: Array, second: Array) -> Array:
    """Integrate over the second, on each side of where a strong pair's conditional falls."""
    first, second = jnp.broadcast_arrays(first, second)
    turn = jnp.minimum(pair.swapped().inverse(jnp.zeros_like(first), first), second)
    ends = jnp.stack([jnp.full_like(turn, -jnp.inf), turn, second])[..., None]
    places, weights = legendre_rule(_NODES)
    # Nodes crowd towards both ends, where the integrand changes fastest.
    places, weights = places**2 * (3 - 2 * places), weights * 6 * places * (1 - places)
    seconds = truncated_normal(as_floats(places), ends[:-1], ends[1:])
    means = (normal_cdf(pair.conditional(first[..., None], seconds)) * weights).sum(axis=-1)
    return (means * jnp.diff(normal_cdf(ends[..., 0]), axis=0)).sum(axis=0)
