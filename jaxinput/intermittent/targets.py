"""The stock that minimises a period's expected cost, given the periods since the last demand."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.errors import InputError, check_count
from jaxinput.inference.posterior import Posterior, without_summaries
from jaxinput.intermittent.copula import Gap, size_cdf_given_gap
from jaxinput.intermittent.model import check_model, parts
from jaxinput.marginals.parameters import positive
from jaxinput.models.input_model import InputModel, for_compiling
from jaxinput.numerics.arrays import Numbers, as_floats, is_traced, parameter
from jaxinput.numerics.roots import invert
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.settings import lenient
from jaxinput.simulation.runners.draws import draw_models

# Scores that bracket a target.
_BRACKETS = np.linspace(-12, 12, 49)


@lenient
def optimal_target(
    model: InputModel, since: Numbers = 0, *, holding: ArrayLike, backlog: ArrayLike
) -> Array:
    """Find the best stock for the next period under a known model.

    It is the least q ≥ 0 with p · P(size > q | gap = since) ≤ holding / (holding + backlog), and so
    is 0 if p is at most that ratio. It works under ``jit``, ``vmap`` and ``grad``.

    Args:
        model: What ``demand_model`` returned, or a posterior's ``model``.
        since: The periods since the last demand: a whole number, or an array of them.
        holding: The cost of a unit left at the end of a period.
        backlog: The cost of a unit short.

    Returns:
        The targets, in the shape of ``since``.

    Raises:
        InputError: If the model is of another kind, or a cost is not above 0.

    Example:
        >>> model = ji.intermittent.demand_model(0.4, ji.marginals.Normal(10, 2), r=0.6)
        >>> round(float(ji.intermittent.optimal_target(model, 3, holding=1, backlog=9)), 2)
        12.22
    """
    if isinstance(model, Posterior):
        raise InputError("This takes one model. Give posterior.model, or use posterior_target.")
    check_model(model)
    return _model_target(for_compiling(model), _checked(since), _ratio(holding, backlog))


@lenient
def posterior_target(
    key: PRNGKeyArray,
    posterior: Posterior,
    since: Numbers = 0,
    *,
    holding: ArrayLike,
    backlog: ArrayLike,
    draws: int = 1000,
) -> Array:
    """Find the stock with the least cost, allowing for doubt about p, the sizes and r together.

    Args:
        key: A JAX random key.
        posterior: What ``ji.intermittent.fit`` returned.
        since: The periods since the last demand: a whole number, or an array of them.
        holding: The cost of a unit left at the end of a period.
        backlog: The cost of a unit short.
        draws: The posterior draws over which the expected cost is averaged.

    Returns:
        The targets, in the shape of ``since``.

    Raises:
        InputError: If the posterior is of another kind, or a cost is not above 0.
    """
    check_key(key)
    if not isinstance(posterior, Posterior):
        raise InputError("This takes what jaxinput.intermittent.fit returns. Use optimal_target.")
    check_model(posterior.model)
    since = _checked(since)
    ratio = _ratio(holding, backlog)
    indices = np.arange(check_count("draws", draws))
    return _shared_target(draw_models(without_summaries(posterior), key, indices), since, ratio)


def _checked(since: Numbers) -> Array:
    what = "The periods since the last demand"
    checked = parameter(what, since, at_least=0)
    if not is_traced(since) and (np.asarray(since, dtype=float) % 1).any():
        raise InputError(f"{what} must be a whole number, not {since}.")
    return checked


def _ratio(holding: ArrayLike, backlog: ArrayLike) -> Array:
    left = positive("The holding cost", holding)
    short = positive("The backlog cost", backlog)
    return left / (left + short)


@jax.jit
def _model_target(model: InputModel, since: Array, ratio: Array) -> Array:
    p, size, r = parts(model)

    def score(length: Array) -> Array:
        given = p, Gap.of(p, length), r
        return invert(_less_shortage, given, -ratio[None], as_floats(_BRACKETS))[0]

    targets = size.from_score(jax.vmap(score)(since.ravel())).reshape(since.shape)
    return jnp.where(p > ratio, jnp.maximum(targets, 0), 0)


@jax.jit
def _shared_target(models: InputModel, since: Array, ratio: Array) -> Array:
    """The one target for a batch of equally likely models."""
    p, size, r = jax.vmap(parts)(models)
    reach = jax.vmap(lambda each: each.from_score(as_floats(_BRACKETS)))(size).max(axis=0)
    brackets = jnp.clip(jnp.append(0, reach), 0, jnp.finfo(p.dtype).max)

    def mean_less_shortage(gaps: Gap, stock: Float[Array, " stocks"]) -> Array:
        scores = jax.vmap(lambda each: each.to_score(stock))(size)
        return jax.vmap(_less_shortage)((p, gaps, r), scores).mean(axis=0)

    def target(length: Array) -> Array:
        gaps = jax.vmap(Gap.of, (0, None))(p, length)
        return invert(mean_less_shortage, gaps, -ratio[None], brackets, size.is_discrete)[0]

    targets = jax.lax.map(target, since.ravel()).reshape(since.shape)
    return jnp.where(p.mean() > ratio, targets, 0)


def _less_shortage(given: tuple[Array, Gap, Array], score: Array) -> Array:
    """Minus the chance that demand exceeds the stock with this score. It rises with the stock."""
    p, gap, r = given
    # Mirrored, so that a small chance keeps its digits.
    return -p * size_cdf_given_gap(-score, gap, -r)
