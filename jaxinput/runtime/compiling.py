"""Compile our programs: with the options that suit a CPU, and only once where a cache is in use."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core

from jaxinput.runtime.cores import on_cpu
from jaxinput.runtime.frames import Frame
from jaxinput.runtime.host import is_tracing
from jaxinput.runtime.traces import Flat, flat, stored_trace

Function = TypeVar("Function", bound=Callable[..., Any])
Options = tuple[tuple[str, Any], ...]

_FEW_CELLS = 2048
_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False
_WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512
FULL: Options = (_WIDE_VECTORS,)
"""For simulators and long chains, some of whose loops the older emitters do not vectorise."""
TUNED: Options = _OLDER_EMITTERS, _WIDE_VECTORS, ("xla_backend_optimization_level", 1)
"""These compile in half the time. Samples run no slower, and chains and draws at half speed."""
QUICK: Options = _OLDER_EMITTERS, ("xla_backend_optimization_level", 0)
"""Faster still to compile, and several times slower to run."""


def tuned_jit(function: Function, options: Options = TUNED) -> Function:
    """``eqx.filter_jit`` for a module's own function, whose running time matters."""

    @wraps(function)
    def run(*arguments: Any) -> Any:
        # Only an outermost program can have options of its own.
        return _nested(function)(*arguments) if is_tracing() else _run(function, options, arguments)

    return cast(Function, run)


def full_jit(function: Function) -> Function:
    return tuned_jit(function, FULL)


def jit_for_table(function: Function, cells: int) -> Function:
    """Work on a small table takes longer to compile than to run."""
    return tuned_jit(function, TUNED if cells <= _FEW_CELLS else FULL)


def quick_jit(function: Function) -> Function:
    """The same for set-up work, which takes far longer to compile than to run."""

    @wraps(function)
    def run(*arguments: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return function(*arguments)
        with jax.core.eval_context():
            return _run(function, QUICK, arguments)

    return cast(Function, run)


def usable(options: Options) -> dict[str, Any] | None:
    """Those of a CPU's options that this XLA has."""
    return (dict(filter(_is_taken, options)) or None) if on_cpu() else None


def shared_size(count: int) -> int:
    """Round up by at most an eighth, so that tables of about one size share their programs."""
    step = 1 << max(count.bit_length() - 4, 0)
    return -(-count // step) * step


def _run(function: Callable[..., Any], options: Options, arguments: tuple[Any, ...]) -> Any:
    arrays, frame = Frame.split(arguments)
    options = QUICK if jax.config.values["jax_disable_most_optimizations"] else options
    program = stored_trace(function, arrays, frame) or flat(function)
    found, outline = _jitted(program, options if on_cpu() else ())(arrays, frame)
    return outline.filled(found)


_nested = cache(eqx.filter_jit)


@cache
def _jitted(program: Flat, options: Options) -> Flat:
    return jax.jit(program, compiler_options=usable(options))


@cache
def _is_taken(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
