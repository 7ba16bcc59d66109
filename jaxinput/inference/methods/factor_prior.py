"""The prior of a factor model's loadings, which both of its engines share.

By default a loading has the generalised double Pareto prior GDP(3, β). With β fixed, each column
would add its own pull on the size of the factor, and as many columns as rows would outweigh the
data. So each factor has a β of its own, which is lognormal.
"""

import abc
import math
from dataclasses import dataclass, replace
from numbers import Real

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.errors import InputError, check_choice
from jaxinput.numerics.streams import exponential, open_uniform

SHAPE = 3
_SCALE_STEPS = 4

Loadings = Float[Array, "factors inputs"]
"""Loadings on the scale where the residuals have unit variance."""
Scales = Float[Array, " factors"]


@dataclass(frozen=True)
class LoadingLaw(abc.ABC):
    """A loading's prior given its factor's scale: a mixture of normals about 0."""

    scale: float | None = None
    """None if each factor's scale is learnt."""

    @abc.abstractmethod
    def log_density(self, loadings: Loadings, scales: Scales) -> Loadings: ...

    @abc.abstractmethod
    def precisions(self, key: PRNGKeyArray, loadings: Loadings, scales: Scales) -> Loadings:
        """A draw of the precision of the normal that each loading came from."""


class DoublePareto(LoadingLaw):
    """A Laplace distribution whose rate has a gamma distribution."""

    def log_density(self, loadings: Loadings, scales: Scales) -> Loadings:
        sizes = jnp.abs(loadings) / scales[:, None]
        return jnp.log(SHAPE / 2 / scales[:, None]) - (SHAPE + 1) * jnp.log1p(sizes)

    def precisions(self, key: PRNGKeyArray, loadings: Loadings, scales: Scales) -> Loadings:
        """Each loading's Laplace rate, then its precision, which is inverse Gaussian."""
        keys = jax.random.split(key, 3)
        shape = loadings.shape
        size = jnp.maximum(jnp.abs(loadings), 1e-8)
        rate = exponential(keys[0], (SHAPE + 1, *shape)).sum(axis=0) / (scales[:, None] + size)
        # Michael, Schucany and Haas's two roots, of which this form of the larger never cancels.
        half = jax.random.normal(keys[1], shape) ** 2 / (2 * rate * size)
        root = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
        is_larger = open_uniform(keys[2], shape) * (1 + root) < 1
        return rate / size * jnp.where(is_larger, root, 1 / root)


@dataclass(frozen=True)
class NormalLaw(LoadingLaw):
    scale: float | None = 1.0

    def log_density(self, loadings: Loadings, scales: Scales) -> Loadings:
        return jax.scipy.stats.norm.logpdf(loadings, scale=scales[:, None])

    def precisions(self, key: PRNGKeyArray, loadings: Loadings, scales: Scales) -> Loadings:
        return jnp.broadcast_to(scales[:, None] ** -2, loadings.shape)


PARETO = DoublePareto()
_LAWS = {"pareto": PARETO, "normal": NormalLaw()}


def loading_prior(name: str, scale: float | None) -> LoadingLaw:
    check_choice("prior of the loadings", name, _LAWS)
    if scale is not None and not (isinstance(scale, Real) and 0 < float(scale) < math.inf):
        raise InputError(f"prior_scale must be a positive number or None, not {scale!r}.")
    return _LAWS[name] if scale is None else replace(_LAWS[name], scale=scale)


def deviations(loadings: Loadings) -> Float[Array, " inputs"]:
    """The scores' standard deviations."""
    return jnp.sqrt(1 + (loadings**2).sum(axis=0))


def log_scale_prior(log_scales: Array) -> Array:
    return -(log_scales**2) / 2


def redrawn_scales(
    key: PRNGKeyArray, law: LoadingLaw, loadings: Loadings, scales: Scales
) -> Scales:
    """Metropolis steps on log β, of a width that suits the information in so many loadings."""
    width = 2.4 / (1 + loadings.shape[1] * SHAPE / (SHAPE + 2)) ** 0.5
    normal_key, uniform_key = jax.random.split(key)

    def log_density(logs: Scales) -> Scales:
        return law.log_density(loadings, jnp.exp(logs)).sum(axis=1) + log_scale_prior(logs)

    def step(logs: Scales, noise: tuple[Scales, Scales]) -> tuple[Scales, None]:
        proposal = logs + width * noise[0]
        return jnp.where(log_density(logs) - log_density(proposal) < noise[1], proposal, logs), None

    shape = (_SCALE_STEPS, len(scales))
    noise = jax.random.normal(normal_key, shape), exponential(uniform_key, shape)
    return jnp.exp(jax.lax.scan(step, jnp.log(scales), noise)[0])
