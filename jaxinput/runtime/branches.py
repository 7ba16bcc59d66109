"""Choose one of several computations, without running them all under ``vmap``."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from jaxinput.runtime.cores import on_cpu

Outcome = TypeVar("Outcome")


def switch_in_turn(
    index: Array, branches: Sequence[Callable[..., Outcome]], *operands: Any
) -> Outcome:
    """``lax.switch``, except that a CPU takes a batch of indices in turn, one branch for each.

    The branches must get every traced value through ``operands``.
    """

    def plain(index: Array, *operands: Any) -> Outcome:
        return jax.lax.switch(index, branches, *operands)

    if not on_cpu():
        return plain(index, *operands)
    in_turn = custom_vmap(plain)

    @in_turn.def_vmap
    def _(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Outcome, Any]:
        if is_batched[0]:
            leaves, structure = jax.tree.flatten(arguments)
            flags = jax.tree.leaves(is_batched)

            def run(item: Array) -> Outcome:
                own = (x[item] if flag else x for x, flag in zip(leaves, flags, strict=True))
                return in_turn(*jax.tree.unflatten(structure, own))

            outcome = jax.lax.map(run, jnp.arange(size, dtype=jnp.uint32))
        else:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            outcome = jax.vmap(plain, axes)(*arguments)
        return outcome, jax.tree.map(lambda _: True, outcome)

    # A custom batching rule has no reverse derivative, so derivatives take the plain route.
    differentiable = jax.custom_jvp(lambda *arguments: in_turn(*arguments))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return differentiable(index, *operands)
