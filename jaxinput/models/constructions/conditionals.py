"""Rows from the user's own conditional distributions, in sequence or by Gibbs sampling."""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.errors import InputError, check_count
from jaxinput.models.constructions.joint import PILOT_ROWS, Implied, Joint
from jaxinput.models.input_model import InputModel
from jaxinput.notes import caution, info
from jaxinput.numerics.arrays import as_floats, host_floats, to_device
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import default_key
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import quoted

Conditional = Callable[[PRNGKeyArray, dict[str, Array]], ArrayLike]
Steps = tuple[tuple[str, Conditional], ...]

_SWEEPS = (50, 200, 800, 3200)
# Chance gives a rank correlation or a gap between distribution functions of a fifth of this.
_UNSETTLED = 0.04


class Conditionals(Joint):
    """Each row is its own run of the ``steps``: once, or ``sweeps`` times from ``start``."""

    start: Float[Array, " inputs"] | None
    steps: Steps = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)

    def values(self, key: PRNGKeyArray, rows: int) -> Array:
        start = None if self.start is None else jnp.tile(self.start[:, None], rows)
        return _drawn(key, start, self.steps, self.sweeps, rows)


@lenient
def from_conditionals(
    conditionals: Mapping[str, Conditional],
    *,
    start: Mapping[str, float] | None = None,
    sweeps: int | None = None,
) -> InputModel:
    """Build a model from your own way to draw each input given the others.

    For Gibbs sampling, a trial runs the chains for as long again, to see if they still drift or
    remember where they were. It cannot see a mode that no chain reaches, nor always that the
    conditionals contradict each other.

    Samples follow your functions to within rounding. Only ``model.marginals`` is approximate: it
    has no bounds, and its quantiles come from 16,384 trial rows, an error of up to about 0.01 in
    probability. A model that holds your functions cannot be saved.

    Args:
        conditionals: By name, JAX functions ``draw(key, known)`` that return one value. ``known``
            holds, as floats by name, the inputs before this one or, for Gibbs sampling, all of
            them.
        start: A value for every input. Each row then ends its own Gibbs chain from there, so rows
            are independent.
        sweeps: The length of each chain. By default it is the first of 50, 200, 800 and 3,200 at
            which they settle.

    Returns:
        The model.

    Raises:
        InputError: If a function fails under JAX, or gives NaN or an infinite value in the trial;
            or if the chains do not settle.

    Example:
        >>> model = ji.models.from_conditionals({
        ...     "rate": lambda key, known: 5 * jax.random.exponential(key),
        ...     "calls": lambda key, known: jax.random.poisson(key, known["rate"]),
        ... })
        >>> model.sample(jax.random.key(0), 10).shape
        (10, 2)
    """
    is_dict = isinstance(conditionals, Mapping) and len(conditionals) > 0
    if not is_dict or not all(isinstance(n, str) and callable(f) for n, f in conditionals.items()):
        raise InputError("The conditionals must be a dict, by name, of functions draw(key, known).")
    if start is None and sweeps is not None:
        raise InputError("sweeps is for Gibbs sampling. Give start too, or leave sweeps out.")
    steps = tuple(conditionals.items())
    names = np.array(list(conditionals))
    lengths = _SWEEPS if sweeps is None else [check_count("sweeps", sweeps)]
    origin = None if start is None else _checked_start(start, list(conditionals))
    if origin is None:
        pilot = _pilot(None, steps, 1)
        sweeps = 1
    else:
        pilot, sweeps = _settled_pilot(origin, steps, lengths)
    tables = [Implied.from_sample(column) for column in pilot]
    notes = [
        info(
            "marginals-estimated",
            "Samples follow the conditionals. The marginals' quantiles and moments are estimates, "
            f"from {PILOT_ROWS:,} rows.",
        )
    ]
    if whole := names[[table.kind == "whole" for table in tables]].tolist():
        notes.append(
            caution(
                "taken-as-whole",
                f"Those rows held only whole numbers, so all rows will, in {quoted(whole)}.",
                columns=tuple(whole),
            )
        )
    dependence = Conditionals(Stack.of(tables), origin, steps, sweeps)
    return InputModel(tables, dependence, names=list(conditionals), notes=notes)


def _checked_start(start: Mapping[str, float], names: list[str]) -> Array:
    if not isinstance(start, Mapping) or start.keys() != set(names):
        raise InputError(f"start takes a dict with a value for each of {quoted(names)}.")
    values = host_floats("The starting values", [start[name] for name in names])
    if values.ndim > 1:
        raise InputError("Each starting value must be one number.")
    return to_device(values)


@jax.jit(static_argnames=("steps", "sweeps", "rows"))
def _drawn(
    key: PRNGKeyArray, start: ArrayLike | None, steps: Steps, sweeps: int, rows: int
) -> Float[Array, "inputs rows"]:
    names = [name for name, _ in steps]

    def sweep(row_key: PRNGKeyArray, row: Array | None) -> Array:
        known = {} if row is None else dict(zip(names, row, strict=True))
        keys = jax.random.split(row_key, len(steps))
        for (name, draw), step_key in zip(steps, keys, strict=True):
            known[name] = _one_value(name, draw, step_key, known)
        return jnp.stack([known[name] for name in names])

    def sweep_all(number: ArrayLike, values: ArrayLike | None) -> Array:
        keys = jax.random.split(jax.random.fold_in(default_key(key), number), rows)
        return jax.vmap(sweep, in_axes=(0, 1), out_axes=1)(keys, values)  # type: ignore

    return sweep_all(0, None) if start is None else jax.lax.fori_loop(0, sweeps, sweep_all, start)


def _one_value(name: str, draw: Conditional, key: PRNGKeyArray, known: dict[str, Array]) -> Array:
    try:
        value = as_floats(draw(key, dict(known)))
    except KeyError as error:
        raise InputError(
            f"The conditional of {name!r} asks for {error}, and knows only "
            f"{quoted(known) or 'its key'}. Put it after the inputs that it needs, or give start "
            "for Gibbs sampling."
        ) from error
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The conditional of {name!r} must be a JAX function draw(key, known) that returns a "
            f"number, with jnp.where in place of if. It failed: {str(error).splitlines()[0]}"
        ) from error
    if value.shape:
        raise InputError(f"The conditional of {name!r} must give one value, not {value.shape}.")
    return value


def _pilot(origin: Array | None, steps: Steps, sweeps: int) -> np.ndarray:
    begun = None if origin is None else np.tile(origin[:, None], PILOT_ROWS)
    pilot = np.asarray(_drawn(jax.random.key(0), begun, steps, sweeps, PILOT_ROWS))
    if failed := list(compress(dict(steps), (not np.isfinite(row).all() for row in pilot))):
        raise InputError(
            f"Some draws of {quoted(failed)} are NaN or infinite. Check that each function is "
            "defined at every value that the others can give."
        )
    return pilot


def _settled_pilot(origin: Array, steps: Steps, lengths: Sequence[int]) -> tuple[np.ndarray, int]:
    """Trial rows from the first of these lengths of chain that is enough, and that length."""
    unsettled = []
    for sweeps in lengths:
        pilot = _pilot(origin, steps, sweeps)
        later = np.asarray(_drawn(jax.random.key(1), pilot, steps, sweeps, PILOT_ROWS))
        if not (unsettled := list(compress(dict(steps), ~_is_settled(pilot, later)))):
            return pilot, sweeps
    raise InputError(
        f"After {lengths[-1]:,} sweeps the chains have not settled in {quoted(unsettled)}, so rows "
        "would depend on the start. Raise sweeps. If that does not help, the conditionals may "
        "belong to no joint distribution."
    )


def _is_settled(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Run on as long again, settled chains keep their distribution and forget where they were."""
    from scipy.stats import ks_2samp, rankdata

    ranks = rankdata([earlier, later], axis=-1) / (PILOT_ROWS + 1) - 0.5
    spreads = np.maximum(ranks.std(axis=-1).prod(axis=0), 1e-3)
    memory = np.abs(ranks.prod(axis=0).mean(axis=-1)) / spreads
    drift = [ks_2samp(*pair, method="asymp")[0] for pair in zip(earlier, later, strict=True)]
    return np.maximum(memory, np.array(drift)) < _UNSETTLED
