"""The shape of a regular vine, on the host: which pairs it links, and given which other inputs.

An edge takes each of its two inputs given the same others, and passes each on given the other too.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

from jaxinput.errors import InputError

Conditional = tuple[int, frozenset[int]]
"""An input, and the inputs that it is given."""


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
        """From ``(first, second)`` or ``(first, second, given)``, which may come back swapped.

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
    """What the next tree can link, from the conditionals that one tree gives."""
    alike: dict[frozenset[int], list[int]] = defaultdict(list)
    for position, given in conditionals:
        alike[given].append(position)
    return [
        Edge(first, second, tuple(sorted(given)))
        for given, positions in alike.items()
        for first, second in combinations(positions, 2)
    ]


def spanning_tree(edges: Iterable[Edge]) -> list[Edge]:
    """Those that close no loop with earlier ones. Strongest first, this is Kruskal's method."""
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
    """An input that is in only one edge of each tree can come last. Take such inputs off."""
    left = set(range(inputs))
    order = []
    while edges:
        counts = Counter(p for first, second, given in edges for p in (first, second, *given))
        last = max(p for p in left if counts[p] == len(edges[-1].given) + 1)
        edges = [edge for edge in edges if last not in edge[:2]]
        left.remove(last)
        order.append(last)
    return (*left, *reversed(order))
