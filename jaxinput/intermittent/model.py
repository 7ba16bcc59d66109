"""One item's demand as an input model whose row is a gap and the size of the demand after it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.data.demand_files import demand_table
from jaxinput.data.table import Table
from jaxinput.dependence.gaussian import Gaussian
from jaxinput.dependence.independent import Independent
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.inference import fitting
from jaxinput.inference.column_fitting import MarginalChoice
from jaxinput.inference.posterior import Posterior
from jaxinput.intermittent.histories import LEAST_DEMANDS, Histories
from jaxinput.intermittent.remarks import history_remarks
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.parameters import real
from jaxinput.marginals.simple_counts import Geometric
from jaxinput.models.input_model import InputModel
from jaxinput.notes import info
from jaxinput.numerics.arrays import as_floats, is_traced
from jaxinput.runtime.settings import lenient
from jaxinput.runtime.text import counted

NAMES = ("gap", "size")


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
    notes = [*table.notes]
    censored = None
    notes += [remark.for_item for remark in history_remarks(table.values, item) if remark.holds[0]]
    if since := int(item.since[0]):
        rows = np.vstack([rows, [since, np.nan]])
        censored = {"gap": np.arange(len(rows)) == demands}
        notes.append(
            info(
                "last-gap-censored",
                f"The history ends with {counted(since, 'period')} without demand: a last row "
                "whose gap is censored, and whose size is missing.",
                periods=since,
            )
        )
    posterior = fitting.fit(
        key,
        Table(rows, NAMES),
        {"gap": "geometric", "size": sizes},
        dependence,
        censored=censored,
    )
    return dataclasses.replace(posterior, notes=(*notes, *posterior.notes))
