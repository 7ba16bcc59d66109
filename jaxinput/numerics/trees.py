"""Find or replace the parts of a pytree that are of one class, however deep they lie."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

Part = TypeVar("Part")
Tree = TypeVar("Tree")


def parts_of(tree: Any, kind: type[Part]) -> list[Part]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def replace_parts(tree: Tree, kind: type[Part], change: Callable[[Part], Any]) -> Tree:
    return jax.tree.map(
        lambda part: change(part) if isinstance(part, kind) else part,
        tree,
        is_leaf=lambda part: isinstance(part, kind),
    )
