"""Read the classes that version 1 of the model file laid out differently: it had no components."""

from typing import Any, NamedTuple

from jaxinput.dependence.product import Product
from jaxinput.inference.components.joined import JoinedPosterior
from jaxinput.inference.components.product import ProductPosterior
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.stack import Stack, consecutive


class _DataSets(NamedTuple):
    parts: tuple[Any, ...]
    sources: tuple[tuple[str, int, int], ...]
    """Each one's name, rows and columns. Their tables stood corner to corner."""


def _blocks(parts: tuple[Any, ...]) -> Product:
    return Product(parts, consecutive(part.dimension for part in parts))


def _model(stack: Any, dependence: Any, names: Any, notes: Any) -> InputModel:
    return InputModel(stack, dependence, names=names, notes=notes)


def _posterior(
    marginals: Any,
    dependence: Any,
    observations: Any,
    names: Any,
    scheme: str = "joint",
    columns: Any = (),
    convergence: Any = None,
    notes: Any = (),
) -> Posterior:
    if isinstance(dependence, _DataSets):
        component = _product(marginals, dependence, observations, scheme)
    else:
        component = JoinedPosterior(marginals, dependence, observations, scheme)
    return Posterior(
        component=component, names=names, columns=columns, convergence=convergence, notes=notes
    )


def _product(marginals: Stack, data: _DataSets, observations: Any, scheme: str) -> ProductPosterior:
    names, rows, inputs = zip(*data.sources, strict=True)
    groups = consecutive(inputs)
    parts = []
    for dependence, own_rows, group in zip(data.parts, consecutive(rows), groups, strict=True):
        own = [n for n, positions in enumerate(marginals.positions) if positions[0] in group]
        stack = Stack(
            tuple(marginals.groups[n] for n in own),
            tuple(tuple(map(group.index, marginals.positions[n])) for n in own),
        )
        table = observations[list(own_rows)][:, list(group)]
        parts.append(JoinedPosterior(stack, dependence, table, scheme))
    return ProductPosterior(tuple(parts), groups, names)


BUILDERS = {
    "Blocks": _blocks,
    "BlocksPosterior": _DataSets,
    "InputModel": _model,
    "Posterior": _posterior,
    "SourceMarginal": lambda part, start, stop: part,
}
