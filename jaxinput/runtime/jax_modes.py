"""Work under whichever of JAX's modes the caller has set.

Decorators guard the public functions against strict promotion, explicit sharding and tracing.
The caller's settings are carried to other threads and processes.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

from jaxinput.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])
Settings = Mapping[str, Any]

_SETTINGS = [name for name, item in vars(jax).items() if isinstance(item, type(jax.enable_x64))]
_TRACER_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def current_settings() -> dict[str, Any]:
    """The settings that a ``with`` block can give, which hold only in that block's thread."""
    values = {name: getattr(jax, name).value for name in _SETTINGS}
    return values | {"disable_jit": jax.config.values["jax_disable_jit"]}


@contextmanager
def applied(settings: Settings) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in current_settings().items():
            if settings.get(name, value) != value:
                stack.enter_context(getattr(jax, name)(settings[name]))
        yield


def lenient(function: Function) -> Function:
    """Run under NumPy's rules for broadcasting and promotion, which our arithmetic relies on."""

    @wraps(function)
    def run(*arguments: Any, **named: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **named)

    return cast(Function, run)


def auto_sharded(function: Function) -> Function:
    """Under a mesh with explicit axes, leave the layout to XLA. Each gather would have to state it.

    Axes that the caller has mapped over keep their sharding, and the others come back replicated.
    """

    @wraps(function)
    def run(*arguments: Any, **named: Any) -> Any:
        leaves = jax.tree.leaves((arguments, named))
        meshes = [jax.sharding.get_abstract_mesh()]
        meshes += [jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, jax.Array)]
        mesh = next((each for each in meshes if each.explicit_axes), None)
        if mesh is None:
            try:
                return function(*arguments, **named)
            except (TypeError, ValueError) as error:
                if meshes[0].manual_axes and not isinstance(error, InputError):
                    error.add_note("jaxinput's loops need shard_map(…, check_vma=False).")
                raise
        arrays, rest = eqx.partition((arguments, named), eqx.is_array)

        def of_arrays(arrays: Any) -> Any:
            arguments, named = eqx.combine(arrays, rest)
            return function(*arguments, **named)

        whole = jax.NamedSharding(mesh, jax.P())
        automatic = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=whole)
        return jax.jit(automatic)(arrays)

    return cast(Function, run)


def on_host(counterpart: str) -> Callable[[Function], Function]:
    """Make a function lenient, and refuse traced values by naming its ``ji.core`` counterpart."""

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
            except _TRACER_ERRORS as error:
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
