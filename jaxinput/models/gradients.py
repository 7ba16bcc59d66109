"""A simulator's mean output, with a gradient that is unbiased for discrete inputs too."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.dependence.base import Independent
from jaxinput.dependence.choice import OBSERVED, with_only
from jaxinput.dependence.empirical import GAUSSIAN_SETTING, ObservedRows
from jaxinput.errors import InputError, check_count
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.empirical import Discrete
from jaxinput.models.components import Joined
from jaxinput.models.input_model import InputModel, check_model, for_compiling
from jaxinput.numerics.arrays import is_traced
from jaxinput.numerics.normal import normal_cdf, normal_log_density
from jaxinput.numerics.stack import parts_of, replace_parts
from jaxinput.numerics.streams import check_key, default_key, fast_key
from jaxinput.runtime.jax_modes import lenient


@lenient
def expectation(
    key: PRNGKeyArray,
    model: InputModel,
    simulator: Callable[[PRNGKeyArray, Float[Array, "horizon inputs"]], Any],
    horizon: int = 1,
    *,
    replications: int = 10_000,
) -> Any:
    """A simulator's mean output, with a gradient that is unbiased for discrete inputs too.

    A sampled count does not move when its parameters move a little, so the gradient of a plain mean
    is 0, with no warning. Here discrete inputs and the dependence are differentiated by the
    likelihood ratio, with the other replications' mean as a baseline, and continuous inputs along
    their paths. The gradient's variance grows with the horizon, and as base correlations near ±1,
    where it is NaN. Only first derivatives are right.

    A gradient along a path misses jumps. It is wrong for a continuous input's parameters if the
    output jumps in that input, as ``inputs > 20`` does: smooth the step. It is also wrong for a
    parameter that moves probability across a gap in a continuous marginal.

    Args:
        key: A JAX random key.
        model: A model with independent rows, built inside the function that you differentiate.
        simulator: A JAX function ``simulate(key, inputs)`` of a (horizon, inputs) array.
        horizon: The rows in a run.
        replications: The runs to average. More make the gradient less noisy.

    Returns:
        The mean of what the simulator returns.

    Raises:
        InputError: If the model is a time series, or has seasons, classes or a clock; or if a
            discrete input that is differentiated is joined to others by the observed rows.

    Example:
        >>> def mean(rate):
        ...     model = ji.InputModel([ji.marginals.Poisson(rate)])
        ...     return ji.models.expectation(jax.random.key(0), model, lambda key, x: x.sum())
        >>> round(float(jax.grad(mean)(3.0)), 1)
        1.0
    """
    check_key(key)
    if not callable(simulator):
        raise InputError("The simulator must be a function simulate(key, inputs).")
    horizon = check_count("The horizon", horizon)
    replications = check_count("replications", replications, minimum=2)
    model = with_only(for_compiling(check_model(model)), OBSERVED)
    for part in parts_of(model, Joined):
        is_counted = (group.is_discrete and is_traced(group) for group in part.stack.groups)
        if isinstance(part.dependence, ObservedRows) and any(is_counted):
            raise InputError(
                "The observed rows have no density, which the gradient for a discrete input needs. "
                "Name a copula to use in spite of them, as with " + GAUSSIAN_SETTING + "."
            )
    return _expectation(key, model, simulator, horizon, replications)


@eqx.filter_jit
def _expectation(
    key: PRNGKeyArray,
    model: InputModel,
    simulator: Callable[..., Any],
    horizon: int,
    replications: int,
) -> Any:
    score_key, run_key = jax.random.split(fast_key(key))
    scores = jax.lax.stop_gradient(model.dependence).scores(score_key, horizon, replications)
    inputs = model.component.from_scores(scores)
    scores = scores.reshape(len(scores), -1)
    keys = jax.random.split(default_key(run_key), replications)
    outputs = jax.vmap(simulator)(keys, inputs.T)

    held = model.stack.map(_held_in_its_level, scores).to_array()
    # Observed rows have no parameters, so they add nothing to the likelihood ratio.
    copulas = replace_parts(model.dependence, ObservedRows, _as_independent)
    by_row = held[:, 1].sum(axis=0) + copulas.log_density(held[:, 0])
    log_likelihood = by_row.reshape(horizon, replications).sum(axis=0)
    return jax.tree.map(lambda output: _mean(output.astype(scores.dtype), log_likelihood), outputs)


def _as_independent(rows: ObservedRows) -> Independent:
    if rows.is_serial:
        raise InputError("expectation takes rows as independent, and these are a time series.")
    return Independent(rows.dimension)


def _held_in_its_level(marginal: Marginal, scores: Array) -> Float[Array, "2 rows"]:
    """Scores that keep their place within their level as it moves, and the level's log mass.

    A level and a place in it have a density that is smooth in the parameters: the level's mass
    times the copula's density. Only the first derivatives of the result are used.
    """
    if not marginal.is_discrete:
        return jnp.stack([scores, jnp.zeros_like(scores)])
    masses = marginal.as_table().probabilities
    numbered = jax.lax.stop_gradient(Discrete(jnp.arange(len(masses)), masses))
    level = numbered.from_score(scores).astype(jnp.int32)
    # Measure from the nearer tail, where the probabilities are exact.
    below = jnp.cumsum(masses) - masses
    above = jax.lax.cumsum(masses, reverse=True) - masses
    beyond = jnp.where(scores < 0, below[level], above[level])
    mass = masses[level]
    place = jax.lax.stop_gradient((normal_cdf(-jnp.abs(scores)) - beyond) / mass)
    tail = beyond + place * mass
    slope = jnp.where(scores < 0, 1, -1) * jnp.exp(-normal_log_density(scores))
    return jnp.stack([scores + slope * (tail - jax.lax.stop_gradient(tail)), jnp.log(mass)])


@jax.custom_jvp
def _mean(outputs: Float[Array, "replications *shape"], log_likelihood: Array) -> Array:
    return outputs.mean(axis=0)


@_mean.defjvp
def _mean_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    outputs = primals[0]
    mean = primals[0].mean(axis=0)
    # The sample covariance sets each run against the mean of the others, and so is unbiased.
    covariance = jnp.tensordot(tangents[1], outputs - mean, 1, precision="highest")
    return mean, tangents[0].mean(axis=0) + covariance / (len(outputs) - 1)
