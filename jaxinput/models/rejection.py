"""Acceptance-rejection sampling, which stops when it is hopeless."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.errors import InputError, check_count
from jaxinput.models.input_model import InputModel, check_model, for_compiling
from jaxinput.numerics.arrays import is_traced, parameter, to_device
from jaxinput.numerics.streams import check_key, fast_key, open_uniform
from jaxinput.runtime.jax_modes import lenient

RowFunction = Callable[[Float[Array, " inputs"]], ArrayLike]

_BLOCK_VALUES = 2**18
_MOST_PROPOSALS = 100_000_000
# Rounding may lift a density this far, in logarithms, above an envelope that touches it.
_SLACK = 1e-4


class Accepted(NamedTuple):
    """The rows that were kept, and the share of proposals that were."""

    values: Float[Array, "rows inputs"]
    rate: float


@lenient
def sample_where(
    key: PRNGKeyArray,
    model: InputModel,
    rows: int,
    condition: RowFunction,
    *,
    most_proposals: int = _MOST_PROPOSALS,
) -> Accepted:
    """Draw the rows of a model that meet a condition, by rejecting the rest.

    Args:
        key: A JAX random key.
        model: The model to propose from.
        rows: How many to keep.
        condition: A JAX function from one row to true or false.
        most_proposals: The most rows to try.

    Returns:
        The ``values`` that were kept, and the ``rate`` at which proposals were.

    Raises:
        InputError: As soon as the rate is clearly too low to finish, or if called under ``jit``.

    Example:
        >>> model = ji.InputModel([ji.marginals.Exponential()] * 2)
        >>> kept = ji.models.sample_where(jax.random.key(0), model, 100, lambda row: row.sum() < 1)
        >>> kept.values.shape, round(kept.rate, 1)
        ((100, 2), 0.3)
    """
    _check_function("condition", condition, check_model(model), jnp.bool_)
    return _collect(key, model, rows, condition, None, most_proposals)


@lenient
def sample_density(
    key: PRNGKeyArray,
    envelope: InputModel,
    rows: int,
    log_density: RowFunction,
    bound: float,
    *,
    most_proposals: int = _MOST_PROPOSALS,
) -> Accepted:
    """Draw rows from a joint density of your own, by acceptance and rejection.

    Args:
        key: A JAX random key.
        envelope: The model to propose from.
        rows: How many to keep.
        log_density: A JAX function of one row. It may lack its normalising constant.
        bound: Your density must be nowhere above this many times the envelope's.
        most_proposals: The most rows to try.

    Returns:
        The ``values`` that were kept, and the ``rate`` at which proposals were.

    Raises:
        InputError: If a proposal shows the bound to be too low, the rate is too low to finish, or
            it is called under ``jit``.

    Example:
        >>> key, square = jax.random.key(0), ji.InputModel([ji.marginals.Uniform()] * 2)
        >>> kept = ji.models.sample_density(key, square, 100, lambda x: jnp.log(x.sum()), bound=2)
        >>> kept.values.shape
        (100, 2)
    """
    _check_function("log_density", log_density, check_model(envelope), jnp.floating)
    bound_array = parameter("The bound", bound, above=0, scalar=True)
    return _collect(key, envelope, rows, log_density, bound_array, most_proposals)


def _check_function(what: str, function: RowFunction, model: InputModel, kind: type) -> None:
    wanted = "one truth value" if kind is jnp.bool_ else "one number"
    rule = f"{what} must be a JAX function from a row of {len(model.names)} inputs to {wanted}"
    try:
        result = jax.eval_shape(function, to_device(np.zeros(len(model.names))))
    except TypeError as error:
        raise InputError(f"{rule}. Use &, | and jnp.where in place of and, or and if.") from error
    if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, kind):
        raise InputError(f"{rule}, but it gives {result}.")


def _collect(
    key: PRNGKeyArray,
    model: InputModel,
    rows: int,
    function: RowFunction,
    bound: Array | None,
    most: int,
) -> Accepted:
    check_key(key)
    rows = check_count("The number of rows", rows)
    most = check_count("most_proposals", most)
    if is_traced((key, model, bound)):
        raise InputError("Rejection decides on the host when to stop, so it cannot run under jit.")
    size = min(most, max(1, _BLOCK_VALUES // len(model.names)))
    bare = for_compiling(model)
    kept = []
    accepted = 0
    proposed = 0
    while accepted < rows:
        block = _propose(bare, key, np.asarray(len(kept)), size, function, bound)
        values, keep, excess = map(np.asarray, block)
        _check_envelope(values, excess, bound)
        kept.append(values[keep])
        accepted = accepted + len(kept[-1])
        proposed = proposed + size
        # Give up as soon as even a generous view of the rate could not finish in time.
        hoped = (accepted + 4 * math.sqrt(accepted) + 9) / proposed * (most - proposed)
        if accepted + hoped < rows and accepted < rows:
            raise InputError(
                f"The acceptance rate is hopeless: {accepted:,} of {proposed:,} proposals were "
                f"kept, so {rows:,} rows would take more than {most:,}. Propose from a model "
                "closer to what is wanted, or raise most_proposals."
            )
    return Accepted(to_device(np.concatenate(kept)[:rows]), accepted / proposed)


def _check_envelope(values: np.ndarray, excess: np.ndarray, bound: Array | None) -> None:
    worst = excess.argmax()
    if np.isnan(excess[worst]):
        raise InputError(
            f"The density, or the envelope's, is NaN at {values[worst]}. Outside its support, "
            "log_density must give -inf."
        )
    if bound is not None and excess[worst] > _SLACK:
        needed = float(bound) * math.exp(min(excess[worst], 700))
        raise InputError(
            f"The density is {needed:.6g} times the envelope's at {values[worst]}, above the bound "
            f"of {float(bound):.6g}. Raise the bound, or use an envelope with heavier tails."
        )


@eqx.filter_jit
def _propose(
    model: InputModel,
    key: PRNGKeyArray,
    number: np.ndarray,
    size: int,
    function: RowFunction,
    bound: Array | None,
) -> tuple[Array, Array, Array]:
    """Proposals, which of them to keep, and the logarithms of their chances of being kept."""
    value_key, chance_key = jax.random.split(jax.random.fold_in(fast_key(key), number))
    values = model.sample(value_key, size)
    verdicts = jnp.asarray(jax.vmap(function)(values))
    if bound is None:
        return values, verdicts, jnp.zeros(1)
    excess = verdicts - jnp.log(bound) - model.log_prob(values)
    # A proposal can round on to the edge of the envelope's support, where its density is 0.
    excess = jnp.where((verdicts == -jnp.inf) | (excess == jnp.inf), -jnp.inf, excess)
    return values, jnp.log(open_uniform(chance_key, (size,))) < excess, excess
