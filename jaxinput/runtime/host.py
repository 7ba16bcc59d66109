"""Functions that choose, stop or write on the host, and so cannot be traced."""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast

import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

from jaxinput.errors import InputError
from jaxinput.runtime.settings import Function, lenient

_OF_TRACERS = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def on_host(counterpart: str) -> Callable[[Function], Function]:
    """Refuse traced values, and name what of ``ji.core`` takes them. The function is lenient."""

    def decorate(function: Function) -> Function:
        relaxed = lenient(function)
        refusal = (
            f"{function.__name__} makes its choices on the host, so it cannot run under jit, vmap "
            f"or grad. Call it outside them, or use {counterpart}."
        )

        @wraps(function)
        def run(*arguments: Any, **named: Any) -> Any:
            if not is_tracing():
                return relaxed(*arguments, **named)
            if any(map(_holds_tracer, [*arguments, *named.values()])):
                raise InputError(refusal)
            # Under vmap and grad, known values stay known. A simulator may close over others.
            try:
                return relaxed(*arguments, **named)
            except _OF_TRACERS as error:
                raise InputError(refusal) from error

        return cast(Function, run)

    return decorate


def is_tracing() -> bool:
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def _holds_tracer(argument: Any) -> bool:
    # A dict's keys need not be sortable, as flattening requires.
    parts = list(argument.values()) if isinstance(argument, dict) else argument
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(parts))
