"""One item's demand as an input model, and the stock that minimises a period's expected cost.

A row of the model is a gap and the size of the demand after it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.data.demand_files import demand_table
from jaxinput.data.table import Table
from jaxinput.dependence.base import Independent
from jaxinput.dependence.elliptical import Gaussian
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.inference import fitting
from jaxinput.inference.columns import MarginalChoice
from jaxinput.inference.posterior import Posterior, without_summaries
from jaxinput.intermittent.histories import LEAST_DEMANDS, Histories
from jaxinput.intermittent.likelihood import GapInterval, size_cdf_given_gap
from jaxinput.intermittent.planning import history_remarks
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.counts import Geometric
from jaxinput.models.input_model import InputModel, for_compiling
from jaxinput.notes import info
from jaxinput.numerics.arrays import Numbers, as_floats, is_traced, parameter, positive, real
from jaxinput.numerics.solvers import invert
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import counted
from jaxinput.simulation.runners.draws import draw_models

NAMES = ("gap", "size")

# Scores that bracket a target.
_BRACKETS = np.linspace(-12, 12, 49)


@lenient
def demand_model(p: ArrayLike, size: Any, r: ArrayLike = 0.0) -> InputModel:
    """Specify the demand for one item that most periods pass without.

    It is the model of Biller, Akcay, Corlu and Tayur (2014). Its inputs are ``gap``, the periods
    without demand, which is geometric, and ``size``, the demand that ends them. A normal copula
    joins the two.

    Args:
        p: The probability that a period has a demand.
        size: The distribution of a demand's size, which may be any marginal.
        r: The correlation of the gap's and the size's normal scores.

    Returns:
        An ``InputModel`` of ``gap`` and ``size``.

    Raises:
        InputError: If ``p`` or ``r`` is out of range.

    Example:
        >>> ji.intermittent.demand_model(0.4, ji.marginals.Normal(10, 2), r=0.6).names
        ('gap', 'size')
    """
    checked = real("The correlation r", r)
    if is_traced(r):
        matrix = jnp.where(np.eye(2), 1, checked)
    elif abs(float(checked)) > 1:
        raise InputError(f"The correlation r must lie between −1 and 1, not be {r}.")
    else:
        matrix = np.where(np.eye(2), 1, np.asarray(r, dtype=float))
    return InputModel([Geometric(p), size], Gaussian.from_correlation(matrix), names=NAMES)


def check_model(model: Any) -> None:
    if not (
        isinstance(model, InputModel)
        and model.names == NAMES
        and isinstance(model.dependence, Gaussian | Independent)
        and isinstance(model.stack.groups[0], Geometric)
    ):
        raise InputError(
            "This needs geometric gaps and their sizes under a normal copula. Give what "
            "jaxinput.intermittent.demand_model or jaxinput.intermittent.fit returns."
        )


def parts(model: InputModel) -> tuple[Array, Marginal, Array]:
    """A checked model's p, size and r."""
    gap, size = model.stack.items()
    assert isinstance(gap, Geometric)
    return gap.probability, size, jnp.clip(model.dependence.correlation[0, 1], -1, 1)


@lenient
def sample_history(key: PRNGKeyArray, model: InputModel, periods: int) -> Float[Array, " periods"]:
    """Simulate an item's demand period by period, starting just after a demand.

    Args:
        key: A JAX random key.
        model: What ``demand_model`` returned.
        periods: The length of the history.

    Returns:
        The demand in each period. A size below 0 is no demand.

    Raises:
        InputError: If the model is of another kind.
    """
    check_model(model)
    return _by_period(model.sample(key, check_count("The number of periods", periods)))


@jax.jit
def _by_period(rows: Float[Array, "periods 2"]) -> Float[Array, " periods"]:
    periods = len(rows)
    # Floats cannot wrap round as integers would, and are exact until the history is over.
    times = jnp.minimum(jnp.cumsum(rows[:, 0] + 1) - 1, periods).astype(int)
    return jnp.zeros(periods).at[times].set(as_floats(jnp.maximum(rows[:, 1], 0)), mode="drop")


@lenient
def fit(
    key: PRNGKeyArray,
    history: Any,
    sizes: MarginalChoice = "empirical",
    dependence: str = "gaussian",
) -> Posterior:
    """Learn a posterior over ``demand_model`` from one item's history.

    The periods since the last demand count as a gap that is at least so long.

    Args:
        key: A JAX random key.
        history: The demand in each period, as for ``plan``.
        sizes: The marginal of the sizes: any that ``ji.fit`` takes.
        dependence: ``"gaussian"`` or ``"independent"``.

    Returns:
        A ``Posterior`` of ``gap`` and ``size``, for ``posterior_target`` and ``Policy``.

    Raises:
        InputError: If there are several items, fewer than 5 demands, or no gaps.
    """
    table = demand_table(history)
    if len(table.names) > 1:
        raise InputError(
            f"This fits one item, and the data have {len(table.names):,} columns. Pick one, or "
            "give them all to jaxinput.intermittent.plan."
        )
    check_choice("dependence", dependence, ("gaussian", "independent"))
    item = Histories.of(table.values)
    if (demands := int(item.demands[0])) < LEAST_DEMANDS:
        raise InputError(
            f"The history has {counted(demands, 'demand')}, and a posterior needs {LEAST_DEMANDS}. "
            "jaxinput.intermittent.plan sets a target with any number."
        )
    if demands == item.periods[0]:
        raise InputError("Every period has a demand, so there are no gaps. Use jaxinput.fit.")
    observed = table.values[~np.isnan(table.values)]
    times = np.flatnonzero(observed > 0)
    rows = np.column_stack([np.diff(times, prepend=-1) - 1, observed[times]])
    remarks = history_remarks(table.values, item)
    notes = [*table.notes, *(remark.for_item for remark in remarks if remark.holds[0])]
    censored = None
    if since := int(item.since[0]):
        rows = np.vstack([rows, [since, np.nan]])
        censored = {"gap": np.arange(len(rows)) == demands}
        text = (
            f"The history ends with {counted(since, 'period')} without demand: a last row whose "
            "gap is censored, and whose size is missing."
        )
        notes.append(info("last-gap-censored", text, periods=since))
    marginals = {"gap": "geometric", "size": sizes}
    posterior = fitting.fit(key, Table(rows, NAMES), marginals, dependence, censored=censored)
    return dataclasses.replace(posterior, notes=(*notes, *posterior.notes))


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
    return _model_target(for_compiling(model), _checked_since(since), _cost_ratio(holding, backlog))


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
    since = _checked_since(since)
    ratio = _cost_ratio(holding, backlog)
    indices = np.arange(check_count("draws", draws))
    return _shared_target(draw_models(without_summaries(posterior), key, indices), since, ratio)


def _checked_since(since: Numbers) -> Array:
    what = "The periods since the last demand"
    checked = parameter(what, since, at_least=0)
    if not is_traced(since) and (np.asarray(since, dtype=float) % 1).any():
        raise InputError(f"{what} must be a whole number, not {since}.")
    return checked


def _cost_ratio(holding: ArrayLike, backlog: ArrayLike) -> Array:
    left = positive("The holding cost", holding)
    short = positive("The backlog cost", backlog)
    return left / (left + short)


@jax.jit
def _model_target(model: InputModel, since: Array, ratio: Array) -> Array:
    p, size, r = parts(model)

    def score(length: Array) -> Array:
        given = p, GapInterval.of(p, length), r
        return invert(_minus_shortage_chance, given, -ratio[None], as_floats(_BRACKETS))[0]

    targets = size.from_score(jax.vmap(score)(since.ravel())).reshape(since.shape)
    return jnp.where(p > ratio, jnp.maximum(targets, 0), 0)


@jax.jit
def _shared_target(models: InputModel, since: Array, ratio: Array) -> Array:
    """The one target for a batch of equally likely models."""
    p, size, r = jax.vmap(parts)(models)
    reach = jax.vmap(lambda each: each.from_score(as_floats(_BRACKETS)))(size).max(axis=0)
    brackets = jnp.clip(jnp.append(0, reach), 0, jnp.finfo(p.dtype).max)

    def mean_over_models(gaps: GapInterval, stock: Float[Array, " stocks"]) -> Array:
        scores = jax.vmap(lambda each: each.to_score(stock))(size)
        return jax.vmap(_minus_shortage_chance)((p, gaps, r), scores).mean(axis=0)

    def target(length: Array) -> Array:
        gaps = jax.vmap(GapInterval.of, (0, None))(p, length)
        return invert(mean_over_models, gaps, -ratio[None], brackets, size.is_discrete)[0]

    targets = jax.lax.map(target, since.ravel()).reshape(since.shape)
    return jnp.where(p.mean() > ratio, targets, 0)


def _minus_shortage_chance(given: tuple[Array, GapInterval, Array], score: Array) -> Array:
    """Minus the chance that demand exceeds the stock with this score. It rises with the stock."""
    p, gap, r = given
    # Mirrored, so that a small chance keeps its digits.
    return -p * size_cdf_given_gap(-score, gap, -r)
