"""A stream's columns as Ciw's distributions and routing."""

from collections.abc import Callable, Sequence
from typing import Any

from ciw.dists import Distribution as CiwDistribution
from ciw.routing import NetworkRouting, NodeRouting

from jaxinput.runtime.log_terms import AFTER, EXIT, FIRST, GAP_NAME, of_class


class Distribution(CiwDistribution):
    def __init__(self, next_value: Callable[[], float]) -> None:
        self.next_value = next_value

    def sample(self, t: float | None = None, ind: Any = None) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.next_value()


class Router(NodeRouting):
    def __init__(self, next_label: Callable[[], str], nodes: Sequence[str]) -> None:
        self.next_label = next_label
        self.numbers = {name: number for number, name in enumerate(nodes, 1)} | {EXIT: -1}

    def next_node(self, ind: Any) -> Any:
        return self.simulation.nodes[self.numbers[self.next_label()]]


def network_arguments(inputs: Any, nodes: Sequence[str]) -> dict[str, Any]:
    """With classes, each argument is a dict by class."""

    def arguments(**given: str) -> dict[str, Any]:
        def suffixed(name: str) -> str:
            return of_class(name, *given.values()) if given else name

        first = suffixed(FIRST)
        routes = [suffixed(AFTER + node) for node in nodes]
        services = [inputs[suffixed(node)].to_ciw() for node in nodes]
        reached = {label for name in (first, *routes) for label in inputs.labels[name]}
        if lacking := reached - {*nodes, EXIT}:
            raise LookupError(f"cases also go to {', '.join(sorted(lacking))}; list every activity")
        gaps = inputs[GAP_NAME].given(**given)
        return {
            "arrival_distributions": [
                gaps.given(**{first: node}).to_ciw() if node in inputs.labels[first] else None
                for node in nodes
            ],
            "service_distributions": services,
            "routing": NetworkRouting([Router(inputs[r].sample, nodes) for r in routes]),
        }

    if FIRST in inputs.labels:
        return arguments()
    for column, labels in inputs.labels.items():
        if all(of_class(FIRST, label) in inputs for label in labels):
            each = {label: arguments(**{column: label}) for label in labels}
            return {key: {label: each[label][key] for label in labels} for key in each[labels[0]]}
    raise LookupError("these inputs are not a process log's; use inputs[name].to_ciw() for each")
