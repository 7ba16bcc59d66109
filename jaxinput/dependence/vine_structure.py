"""The shape of a regular vine: which pairs it links, and given which other inputs.

An edge takes each of its two inputs given the same others, and passes each on given the other too.
``VineStructure`` holds the shape on the host, and ``VineWiring`` holds it as arrays for a scan.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxinput.errors import InputError, check_choice
from jaxinput.numerics.arrays import host_floats, to_device

Conditional = tuple[int, frozenset[int]]
"""An input, and the inputs that it is given."""

Rows = Float[Array, "inputs rows"]


class Edge(NamedTuple):
    """A link between two inputs given others. It lies in tree ``len(given)``, counting from 0."""

    first: int
    second: int
    given: tuple[int, ...] = ()

    @property
    def takes(self) -> tuple[Conditional, Conditional]:
        return (self.first, frozenset(self.given)), (self.second, frozenset(self.given))

    @property
    def gives(self) -> tuple[Conditional, Conditional]:
        first, second, given = self
        return (first, frozenset((*given, second))), (second, frozenset((*given, first)))


class VineStructure(NamedTuple):
    """Whole trees of edges, all of them or the first few. It is hashable, so it can be static."""

    edges: tuple[Edge, ...]
    """Tree by tree. An edge's ``first`` comes later in ``order`` than its other inputs."""
    order: tuple[int, ...]
    """An order in which each input can be sampled given those before it."""

    @staticmethod
    def from_edges(edges: Iterable[Any]) -> "VineStructure":
        """The vine with edges ``(first, second)`` or ``(first, second, given)``, maybe swapped.

        >>> VineStructure.from_edges([(0, 1), (1, 2), (0, 2, [1])]).edges[-1]
        Edge(first=2, second=0, given=(1,))
        """
        listed = sorted(map(as_edge, edges), key=lambda edge: len(edge.given))
        inputs = 1 + sum(not edge.given for edge in listed)
        _check_regular(listed, inputs)
        order = _sampling_order(listed, inputs)
        turned = (
            Edge(*sorted((first, second), key=order.index, reverse=True), given=given)
            for first, second, given in listed
        )
        return VineStructure(tuple(turned), order)

    @staticmethod
    def c_vine(order: Sequence[int]) -> "VineStructure":
        """Each tree is a star, around the next input of ``order``."""
        places = combinations(range(len(order)), 2)
        return VineStructure.from_edges((order[j], order[i], order[:i]) for i, j in places)

    @staticmethod
    def d_vine(order: Sequence[int]) -> "VineStructure":
        """Each tree is a path along ``order``."""
        places = combinations(range(len(order)), 2)
        return VineStructure.from_edges((order[j], order[i], order[i + 1 : j]) for i, j in places)

    @property
    def steps(self) -> list[int]:
        """The edges' places as sampling visits them: input by input, from its deepest tree."""
        turns = [(self.order.index(edge.first), -len(edge.given)) for edge in self.edges]
        return sorted(range(len(turns)), key=turns.__getitem__)


class VineWiring(eqx.Module):
    """Each conditional has a slot: first the inputs themselves, then two for each edge."""

    routes: Int[Array, "edges 4"]
    """The slots of the two conditionals that an edge takes, and of the two that it gives."""
    steps: Int[Array, " edges"]
    deepest: Int[Array, " inputs"]
    """The slot of each input given all that it is linked to and sampled after."""

    @staticmethod
    def of(structure: VineStructure) -> "VineWiring":
        inputs = len(structure.order)
        slots = {(position, frozenset[int]()): position for position in range(inputs)}
        deepest = list(range(inputs))
        routes = []
        for edge in structure.edges:
            deepest[edge.first] = len(slots)
            for conditional in edge.gives:
                slots[conditional] = len(slots)
            routes.append([slots[conditional] for conditional in (*edge.takes, *edge.gives)])
        return VineWiring(*map(to_device, (routes, structure.steps, deepest)))

    def forwards(self, step: Callable[..., Any], rows: Rows, settings: PyTree) -> PyTree:
        """Walk the edges tree by tree, and return each one's output.

        ``step(setting, first, second)`` gives the edge's two conditionals and that output.
        """

        def visit(slots: Array, edge: tuple[Array, Any]) -> tuple[Array, Any]:
            route, setting = edge
            first, second, output = step(setting, slots[route[0]], slots[route[1]])
            return slots.at[route[2]].set(first).at[route[3]].set(second), output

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


def as_edge(edge: Any) -> Edge:
    try:
        first, second, given = Edge(*edge)
        numbers = [number.__index__() for number in (first, second, *given)]
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"An edge is two inputs' positions and those given, such as (0, 2, (1,)), not {edge!r}."
        ) from error
    return Edge(numbers[0], numbers[1], tuple(sorted(numbers[2:])))


def possible_edges(conditionals: Iterable[Conditional]) -> list[Edge]:
    """The edges that the next tree may have, from the conditionals that one tree gives."""
    alike: dict[frozenset[int], list[int]] = defaultdict(list)
    for position, given in conditionals:
        alike[given].append(position)
    return [
        Edge(first, second, tuple(sorted(given)))
        for given, positions in alike.items()
        for first, second in combinations(positions, 2)
    ]


def spanning_tree(edges: Iterable[Edge]) -> list[Edge]:
    """The edges that close no loop with earlier ones: Kruskal's method, if strongest first."""
    joined: dict[frozenset[int], frozenset[int]] = {}

    def root(node: frozenset[int]) -> frozenset[int]:
        while node in joined:
            node = joined[node]
        return node

    tree = []
    for edge in edges:
        one, other = (root(given | {position}) for position, given in edge.takes)
        if one != other:
            joined[one] = other
            tree.append(edge)
    return tree


def _check_regular(edges: list[Edge], inputs: int) -> None:
    known: set[Conditional] = {(position, frozenset()) for position in range(inputs)}
    for depth in range(len(edges[-1].given) + 1 if edges else 0):
        tree = [edge for edge in edges if len(edge.given) == depth]
        for edge in tree:
            if not known.issuperset(edge.takes):
                rule = f"join two neighbouring edges of tree {depth}"
                raise InputError(
                    f"The edge {tuple(edge)} does not fit a regular vine: it must "
                    f"{rule if depth else f'link two of the inputs 0 to {inputs - 1}'}."
                )
        if not len(tree) == len(spanning_tree(tree)) == inputs - 1 - depth:
            raise InputError(
                f"Tree {depth + 1} of a vine on {inputs} inputs needs {inputs - 1 - depth} edges "
                "with no loop among them. Give whole trees, with a Gaussian pair of 0 for no link."
            )
        known = {conditional for edge in tree for conditional in edge.gives}


def _sampling_order(edges: list[Edge], inputs: int) -> tuple[int, ...]:
    """Peel off, one by one, an input that is in only one edge of each tree: it can come last."""
    left = set(range(inputs))
    order = []
    while edges:
        counts = Counter(p for first, second, given in edges for p in (first, second, *given))
        last = max(p for p in left if counts[p] == len(edges[-1].given) + 1)
        edges = [edge for edge in edges if last not in edge[:2]]
        left.remove(last)
        order.append(last)
    return (*left, *reversed(order))


def named_structure(vine: str | Iterable[Any], names: Sequence[str]) -> VineStructure:
    """A C- or D-vine ("c" or "d") in the inputs' order, or the vine with the edges listed."""
    if isinstance(vine, str) or not isinstance(vine, Iterable):
        check_choice("kind of vine", vine, ("c", "d"))
        return (VineStructure.c_vine if vine == "c" else VineStructure.d_vine)(range(len(names)))
    edges = [_named_edge(edge, names) for edge in vine]
    if (links := sum(not edge.given for edge in edges)) != len(names) - 1 or not links:
        raise InputError(
            "A vine needs two or more inputs, and a first tree with one edge fewer that links them "
            f"all. There are {len(names):,} inputs, and {links:,} edges with nothing given."
        )
    return VineStructure.from_edges(edges)


def _named_edge(edge: Any, names: Sequence[str]) -> Edge:
    """The edge ``(first, second)`` or ``(first, second, given)``, by names or by positions."""

    def by_position(part: Any) -> Any:
        if isinstance(part, str):
            check_choice("input", part, names)
            return names.index(part)
        return tuple(map(by_position, part)) if isinstance(part, tuple | list) else part

    return as_edge(by_position(edge) if isinstance(edge, tuple | list) else edge)


def edge_correlations(stated: Any, names: Sequence[str] | None) -> tuple[VineWiring, np.ndarray]:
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

    values = {unordered(_named_edge(edge, names)): value for edge, value in stated.items()}
    numbers = host_floats("The correlations", [values[unordered(e)] for e in structure.edges])
    if numbers.ndim > 1 or (np.abs(numbers) >= 1).any():
        raise InputError("Each edge's correlation must be one number strictly between −1 and 1.")
    return VineWiring.of(structure), numbers
