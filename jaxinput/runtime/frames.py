"""Part a pytree into its arrays, which a program takes, and the rest, which it is made for."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax


@jax.tree_util.register_static
@dataclass(frozen=True)
class Frame:
    """A pytree without its arrays, whose places hold None."""

    structure: Any
    leaves: tuple[Any, ...]
    types: tuple[str, ...]
    """Since 1, 1.0 and True are equal."""

    @staticmethod
    def split(tree: Any) -> tuple[list[Any], "Frame"]:
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, own in zip(leaves, rest, strict=True) if own is None]
        return arrays, Frame(structure, rest, tuple(type(own).__name__ for own in rest))

    def filled(self, arrays: list[Any]) -> Any:
        each = iter(arrays)
        return self.structure.unflatten([next(each) if own is None else own for own in self.leaves])
