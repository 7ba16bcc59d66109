"""A regular vine as arrays, so that one scan walks its edges, however many there are."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxinput.dependence.vine_structure import Edge, VineStructure, as_edge
from jaxinput.errors import InputError, check_choice
from jaxinput.numerics.arrays import host_floats, to_device

Rows = Float[Array, "inputs rows"]


class Wiring(eqx.Module):
    """Each conditional has a slot: first the inputs themselves, then two for each edge."""

    routes: Int[Array, "edges 4"]
    """The slots of the two conditionals that an edge takes, and of the two that it gives."""
    steps: Int[Array, " edges"]
    deepest: Int[Array, " inputs"]
    """The slot of each input given all that it is linked to and sampled after."""

    @staticmethod
    def of(structure: VineStructure) -> "Wiring":
        inputs = len(structure.order)
        slots = {(position, frozenset[int]()): position for position in range(inputs)}
        deepest = list(range(inputs))
        routes = []
        for edge in structure.edges:
            deepest[edge.first] = len(slots)
            for conditional in edge.gives:
                slots[conditional] = len(slots)
            routes.append([slots[conditional] for conditional in (*edge.takes, *edge.gives)])
        return Wiring(*map(to_device, (routes, structure.steps, deepest)))

    def forwards(self, step: Callable[..., Any], rows: Rows, settings: PyTree) -> PyTree:
        """Tree by tree, ``step(setting, first, second)`` gives both conditionals and a finding."""

        def visit(slots: Array, edge: tuple[Array, Any]) -> tuple[Array, Any]:
            route, setting = edge
            first, second, finding = step(setting, slots[route[0]], slots[route[1]])
            return slots.at[route[2]].set(first).at[route[3]].set(second), finding

        slots = jnp.pad(rows, ((0, 2 * len(self.steps)), (0, 0)))
        return jax.lax.scan(visit, slots, (self.routes, settings))[1]

    def backwards(self, step: Callable[..., Any], noise: Rows, settings: PyTree) -> Rows:
        """Inputs from independent noise.

        ``step(setting, first given second, second)`` gives the first, and the second given it.
        """

        def visit(slots: Array, edge: tuple[Array, Any]) -> tuple[Array, None]:
            route, setting = edge
            first, second = step(setting, slots[route[2]], slots[route[1]])
            return slots.at[route[0]].set(first).at[route[3]].set(second), None

        slots = jnp.zeros((len(noise) + 2 * len(self.steps), noise.shape[1]), noise.dtype)
        edges = jax.tree.map(lambda leaf: leaf[self.steps], (self.routes, settings))
        return jax.lax.scan(visit, slots.at[self.deepest].set(noise), edges)[0][: len(noise)]


def named_structure(vine: str | Iterable[Any], names: Sequence[str]) -> VineStructure:
    """From "c" or "d", for that kind of vine in the inputs' order, or from a list of edges."""
    if isinstance(vine, str) or not isinstance(vine, Iterable):
        check_choice("kind of vine", vine, ("c", "d"))
        return (VineStructure.c_vine if vine == "c" else VineStructure.d_vine)(range(len(names)))
    edges = [named_edge(edge, names) for edge in vine]
    if (links := sum(not edge.given for edge in edges)) != len(names) - 1 or not links:
        raise InputError(
            "A vine needs two or more inputs, and a first tree with one edge fewer that links them "
            f"all. There are {len(names):,} inputs, and {links:,} edges with nothing given."
        )
    return VineStructure.from_edges(edges)


def named_edge(edge: Any, names: Sequence[str]) -> Edge:
    """From ``(first, second)`` or ``(first, second, given)``, by names or by positions."""

    def by_position(part: Any) -> Any:
        if isinstance(part, str):
            check_choice("input", part, names)
            return names.index(part)
        return tuple(map(by_position, part)) if isinstance(part, tuple | list) else part

    return as_edge(by_position(edge) if isinstance(edge, tuple | list) else edge)


def edge_correlations(stated: Any, names: Sequence[str] | None) -> tuple[Wiring, np.ndarray]:
    """The vine whose edges are a dict's keys, and its correlations in the wiring's order."""
    if not isinstance(stated, Mapping) or not all(isinstance(edge, tuple) for edge in stated):
        raise InputError(
            "Give a dict of correlations by edge, such as {(0, 1): 0.5, (1, 2): 0.3, "
            "(0, 2, (1,)): -0.2}."
        )
    if names is None:
        names = [f"x{i}" for i in range(1 + sum(not any(edge[2:]) for edge in stated))]
    structure = named_structure(stated, names)

    def unordered(edge: Edge) -> tuple[frozenset[int], tuple[int, ...]]:
        return frozenset(edge[:2]), edge.given

    values = {unordered(named_edge(edge, names)): value for edge, value in stated.items()}
    numbers = host_floats("The correlations", [values[unordered(e)] for e in structure.edges])
    if numbers.ndim > 1 or (np.abs(numbers) >= 1).any():
        raise InputError("Each edge's correlation must be one number strictly between −1 and 1.")
    return Wiring.of(structure), numbers
