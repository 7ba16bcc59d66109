"""From an array to an interval, as pure functions for your own ``jit``, ``vmap`` and ``grad``.

They check shapes but not values, make no choices, judge no convergence and write no notes. Counts,
levels and kinds must be plain Python values. They may run in a program that you shard, with
automatic or explicit axes; under ``shard_map``, pass ``check_vma=False``.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.analysis.estimate import interval_method
from jaxinput.analysis.replication import ArrayMethod
from jaxinput.errors import InputError, check_choice, check_count, check_probability
from jaxinput.inference.core import DEPENDENCES, Effort, fit_array
from jaxinput.inference.families.estimators import ESTIMATORS
from jaxinput.inference.given import is_batch
from jaxinput.inference.posterior import Posterior, check_posterior, without_summaries
from jaxinput.inference.rank_gibbs import RankSampler, State
from jaxinput.inference.ranks import rank
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Setting
from jaxinput.numerics.arrays import as_floats
from jaxinput.numerics.streams import check_key, fast_key
from jaxinput.runtime.jax_modes import auto_sharded, lenient
from jaxinput.runtime.method_names import INTERVAL_METHODS
from jaxinput.runtime.text import quoted
from jaxinput.simulation.base import as_simulator
from jaxinput.simulation.runners.compiled import simulate
from jaxinput.simulation.runners.draws import draw_models

__all__ = ["draw", "fit", "gibbs_start", "gibbs_step", "interval", "propagate"]


class _Chain(NamedTuple):
    sampler: RankSampler
    state: State


@lenient
@auto_sharded
def fit(
    key: PRNGKeyArray,
    values: Float[Array, "rows inputs"],
    discrete: bool | Sequence[bool] = False,
    *,
    sweeps: int = 512,
    marginals: str | Sequence[str] = "empirical",
    dependence: str = "gaussian",
    factors: int | None = None,
) -> Posterior:
    """Learn a posterior over input models, whose draws have gradients with respect to the data.

    The dependence sees only ranks, so it adds nothing to a gradient. Tied values of an empirical
    marginal have their gradient in one of their rows, and a missing cell has 0.

    Args:
        key: A JAX random key.
        values: The data, as (rows, inputs). NaN is missing, and every column must vary.
        discrete: Whether an empirical marginal is discrete: for all columns, or for each.
        sweeps: Those of each Gibbs chain, 256 or more, of which the last 128 are kept.
        marginals: ``"empirical"``, or a family that is fitted by maximum likelihood, such as
            ``"gamma"``: for all columns, or for each. One that cannot be fitted gives NaN.
        dependence: ``"gaussian"``, ``"factor"``, ``"independent"``, or ``"empirical"`` for the
            observed rows.
        factors: How many the factor model has, by default 1.

    Returns:
        A ``Posterior``, for ``ji.core.draw``.

    Raises:
        InputError: If the data's shape is wrong, or the core does not have a choice.
    """
    check_key(key)
    values = _table(values)
    kinds = tuple(map(bool, _for_each("discrete", discrete, values.shape[1])))
    families = _for_each("marginals", marginals, values.shape[1])
    for family in families:
        check_choice("marginal in the core", family, ("empirical", *ESTIMATORS))
    check_choice("dependence in the core", dependence, DEPENDENCES)
    if factors is not None and dependence != "factor":
        raise InputError("factors goes with " + Setting("dependence", "factor") + ".")
    factors = 1 if factors is None else check_count("factors", factors)
    if dependence == "factor" and factors >= min(values.shape):
        raise InputError(f"There must be fewer factors than rows or columns: {values.shape}.")
    blocks = math.ceil(check_count("sweeps", sweeps, minimum=256) / 128)
    return fit_array(key, values, kinds, Effort(blocks, factors), families, dependence)


@lenient
def gibbs_start(key: PRNGKeyArray, values: Float[Array, "rows inputs"]) -> _Chain:
    """Start one Gibbs chain for a Gaussian copula's correlations, for a ``scan`` of your own.

    Args:
        key: A JAX random key.
        values: The data, as (rows, inputs). Only their ranks are used.

    Returns:
        The chain's state, as a pytree for ``gibbs_step``.

    Raises:
        InputError: If the data's shape is wrong.
    """
    check_key(key)
    sampler = RankSampler(jax.vmap(rank, in_axes=1)(_table(values)))
    return _Chain(sampler, sampler.start(fast_key(key)))


@lenient
def gibbs_step(key: PRNGKeyArray, chain: _Chain) -> tuple[_Chain, Float[Array, "inputs inputs"]]:
    """Make one sweep of a Gibbs chain.

    Args:
        key: A JAX random key, which must be new for each sweep.
        chain: The state from ``gibbs_start``, or from the sweep before.

    Returns:
        The next state, and a draw of the base correlation matrix.
    """
    check_key(key)
    noise = jax.tree.map(lambda leaf: leaf[0], chain.sampler.noise(fast_key(key), 1))
    state, correlation = chain.sampler.sweep(chain.state, noise)
    return chain._replace(state=state), correlation


@lenient
@auto_sharded
def draw(key: PRNGKeyArray, posterior: Posterior, draws: int) -> InputModel:
    """Draw a batch of input models from a posterior. All are held in memory at once.

    Args:
        key: A JAX random key.
        posterior: What ``ji.core.fit`` or ``ji.fit`` returned.
        draws: How many models to draw.

    Returns:
        One ``InputModel`` whose arrays have a leading axis of that length.

    Raises:
        InputError: If it is given no posterior.
    """
    check_key(key)
    check_posterior("draw", posterior)
    return draw_models(without_summaries(posterior), key, jnp.arange(check_count("draws", draws)))


@lenient
@auto_sharded
def propagate(
    key: PRNGKeyArray,
    models: InputModel,
    simulator: Callable[..., Any],
    horizon: int,
    replications: int,
) -> dict[str, Float[Array, "draws replications"]]:
    """Run a simulator several times under each model of a batch.

    Args:
        key: A JAX random key.
        models: The batch that ``ji.core.draw`` returned.
        simulator: A JAX function ``simulate(key, inputs)``, or a built-in simulator with its
            settings in full and its columns by position.
        horizon: The rows of inputs in one run.
        replications: The runs under each model.

    Returns:
        Each output by name, as (draws, replications). A lone number is named ``"value"``.

    Raises:
        InputError: If the models are no batch, or JAX cannot trace the simulator.
    """
    check_key(key)
    if not isinstance(models, InputModel) or not is_batch(models):
        raise InputError("propagate takes the batch of models that draw returns.")
    streams = jnp.arange(len(jax.tree.leaves(models)[0]))
    sizes = check_count("The horizon", horizon), check_count("replications", replications)
    system = as_simulator(simulator)
    if hasattr(system, "names"):
        system = system.with_names(models.names)
    return dict(simulate(system, key, models, streams, jnp.int32(0), *sizes))


@lenient
@auto_sharded
def interval(
    runs: Float[Array, "draws replications"],
    rows: int,
    *,
    level: float = 0.95,
    method: str = "shrinkage",
) -> Float[Array, " 2"]:
    """Turn one output's runs into an interval for its true mean.

    Args:
        runs: One of the arrays that ``ji.core.propagate`` returned.
        rows: The rows of data behind the posterior. Few rows widen the default interval.
        level: The probability that the interval should hold.
        method: ``"shrinkage"``, ``"adjusted"`` or ``"direct"``, as in ``ji.quantify``.

    Returns:
        The lower and upper ends, which are NaN if any run is.

    Raises:
        InputError: If the method is another, or there are too few draws or replications.

    Example:
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> data = jnp.linspace(0, 1, 50)[:, None]
        >>> models = ji.core.draw(keys[0], ji.core.fit(keys[1], data, dependence="empirical"), 200)
        >>> runs = ji.core.propagate(keys[2], models, lambda key, x: x.mean(), 50, 4)
        >>> low, high = ji.core.interval(runs["value"], rows=50)
        >>> bool(low < 0.5 < high)
        True
    """
    if not isinstance(formula := interval_method(method, "method in the core"), ArrayMethod):
        names = [
            name for name in INTERVAL_METHODS if isinstance(interval_method(name), ArrayMethod)
        ]
        raise InputError(f"The {formula.name} method needs the host. The core has {quoted(names)}.")
    level = check_probability("The level", level)
    runs = as_floats(runs)
    if runs.ndim != 2 or len(runs) < 2 or runs.shape[1] < formula.least_replications:
        raise InputError(f"The runs must be (draws, replications), each 2 or more: {runs.shape}.")
    replications = runs.shape[1]
    noises = runs.var(axis=1, ddof=min(1, replications - 1)) / replications
    return formula.ends(runs.mean(axis=1), noises, replications, level, rows)


def _for_each(what: str, choice: Any, columns: int) -> tuple[Any, ...]:
    if isinstance(choice, str) or not isinstance(choice, Sequence):
        return (choice,) * columns
    if len(choice) != columns:
        raise InputError(f"{what} has {len(choice)} entries for {columns} columns.")
    return tuple(choice)


def _table(values: Any) -> Array:
    values = as_floats(values)
    if values.ndim != 2 or len(values) < 2:
        raise InputError(f"The data must have shape (rows, inputs), not {values.shape}.")
    return values
