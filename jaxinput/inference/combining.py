"""Posteriors of independent parts: separate data sets, specified models, or groups of columns."""

import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.product import Product
from jaxinput.errors import InputError
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.chains import Convergence
from jaxinput.inference.columns import Column
from jaxinput.inference.components import ComponentPosterior, Source
from jaxinput.inference.given import GivenDraws, Specified, is_batch
from jaxinput.inference.posterior import Posterior
from jaxinput.models.components import ProductComponent
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, caution, info
from jaxinput.numerics.stack import Groups, Stack, consecutive, merged, merged_matrix
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.origin import Origin
from jaxinput.runtime.text import Block, counted, listing, quoted

# pyright: reportIncompatibleVariableOverride=false

# Chains that were run with one key err alike, so each data set reads its own further along.
_STAGGER = 331
_MOST_SUMMARISED = 8


@lenient
def combine(posteriors: Mapping[str, Posterior | InputModel]) -> Any:
    """Join data sets that were collected separately, and models that you specified.

    The parts are taken to be independent of one another, and a specified model is taken as exact. A
    data set inside an earlier combination keeps its name, or becomes ``outer/inner`` if that
    clashes.

    Args:
        posteriors: Two or more posteriors, models or batches of models, by name. Columns come in
            this order and keep their names, except that a name which two parts share gets each
            part's in front, as ``door_time``.

    Returns:
        A ``Posterior``; or an ``InputModel``, if no part was fitted to data.

    Raises:
        InputError: If there are fewer than two parts, or two columns would still share a name.

    Example:
        >>> door = ji.fit(jax.random.key(0), {"gap": [3, 1, 4, 1, 5]})
        >>> expert = ji.InputModel({"repair": ji.marginals.Uniform(2, 6)})
        >>> ji.combine({"door": door, "expert": expert}).names
        ('gap', 'repair')
    """
    given = posteriors if isinstance(posteriors, Mapping) else {}
    parts = {str(name): part for name, part in given.items()}
    is_usable = all(isinstance(part, Posterior | InputModel) for part in parts.values())
    if len(parts) < max(2, len(given)) or not is_usable:
        raise InputError(
            "Combining takes two or more posteriors or models by name, such as "
            "{'arrivals': first, 'service': second}."
        )
    combined = product_of(parts)
    return combined if any(source.rows for source in combined.component.sources) else combined.model


def product_of(
    given: Mapping[str, Posterior | InputModel], order: Sequence[str] = (), is_one_log: bool = False
) -> Posterior:
    """Join independent parts. ``order`` lists the columns, if they are not to come part by part.

    The parts of one log are not called separate data sets in the notes.
    """
    parts = {
        n: _of_models(part) if isinstance(part, InputModel) else part for n, part in given.items()
    }
    before = [(label, name) for label, part in parts.items() for name in part.names]
    names = _distinct(before)
    wanted = {name: place for place, name in enumerate(order)}
    places = np.argsort([wanted.get(name, len(order)) for name in names], kind="stable").tolist()
    groups = tuple(
        tuple(places.index(place) for place in group)
        for group in consecutive(len(part.names) for part in parts.values())
    )
    columns = [column for part in parts.values() for column in part.columns]
    columns = [replace(column, name=name) for column, name in zip(columns, names, strict=False)]
    component = ProductPosterior(tuple(p.component for p in parts.values()), groups, tuple(parts))
    notes = [note.about(label, source=label) for label, p in parts.items() for note in p.notes]
    renamed = [new for new, (_, old) in zip(names, before, strict=True) if new != old]
    names = tuple(names[place] for place in places)
    notes += _product_notes(component, names, renamed, is_one_log)
    return Posterior(
        component=component,
        names=names,
        columns=tuple(columns[place] for place in places) if len(columns) == len(names) else (),
        convergence=Convergence.worst(part.convergence for part in parts.values()),
        notes=notes,
        origin=Origin.combined(part.origin for part in parts.values()),
    )


def as_posterior(source: Any) -> Any:
    """A batch of models as the posterior that it was drawn from. Anything else stays as it is."""
    return _of_models(source) if isinstance(source, InputModel) and is_batch(source) else source


def _of_models(model: InputModel) -> Posterior:
    """The posterior of a model that is taken as exact, or of a batch of models."""
    component = (GivenDraws.of if is_batch(model) else Specified)(model.component)
    marginal = "specified"
    notes = list(model.notes)
    if isinstance(component, GivenDraws):
        marginal = "given"
        text = (
            f"The {len(component.order):,} models given are taken as the posterior. Intervals are "
            "its percentiles, and are only as sound as it is."
        )
        notes.append(info("given-draws", text, draws=len(component.order)))
    kinds = model.stack.by_position(lambda group: "discrete" if group.is_discrete else "continuous")
    means = np.asarray(_means(component.marginals)).tolist()
    columns = (Column(n, kinds[at], 0, means[at], marginal) for at, n in enumerate(model.names))
    return Posterior(
        component=component,
        names=model.names,
        columns=tuple(columns),
        notes=notes,
        origin=model.origin,
    )


@quick_jit
def _means(marginals: Any) -> Any:
    return marginals.map(lambda marginal: marginal.mean()).to_array()


def _distinct(columns: list[tuple[str, str]]) -> list[str]:
    uses = Counter(name for _, name in columns)
    names = [f"{label}_{name}" if uses[name] > 1 else name for label, name in columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Two columns would be named {quoted(repeated)}. Rename a data set.")
    return names


def _product_notes(
    component: "ProductPosterior", names: Sequence[str], renamed: list[str], is_one_log: bool
) -> Iterator[Note]:
    def described(source: Source) -> str:
        kind = "given" if source.rows else "specified"
        return f"{source.name!r} ({counted(source.rows, 'row') if source.held else kind})"

    if not is_one_log:
        yield caution(
            "separate-sources",
            f"The data sets {listing(map(described, component.sources))} are taken to be "
            "independent of one another.",
            sources=[source.name for source in component.sources],
        )
    # A nested combination has already said which of its own columns are exact.
    each = zip(component.parts, component.groups, strict=True)
    if exact := [names[at] for part, group in each if type(part) is Specified for at in group]:
        yield caution(
            "taken-as-exact",
            f"The distribution of {quoted(exact)} is specified, and is taken as exact: intervals "
            "leave out any doubt about it.",
            columns=exact,
        )
    if renamed:
        text = f"Columns that shared a name are now {quoted(renamed)}."
        yield info("names-changed", text, columns=renamed)


class ProductPosterior(ComponentPosterior):
    """Each part has a name, rows and row weights of its own."""

    parts: tuple[ComponentPosterior, ...]
    groups: Groups = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, parts: tuple[ComponentPosterior, ...], groups: Groups, names: tuple[str, ...]
    ) -> None:
        self.parts = parts
        self.groups = groups
        self.names = names

    @property
    def marginals(self) -> Stack[Any]:
        return Stack.of_stacks([part.marginals for part in self.parts], self.groups)

    @property
    def dependence(self) -> "GroupedDependence":
        parts = tuple(part.dependence for part in self.parts)
        return GroupedDependence(parts, self.groups, "blockwise")

    @property
    def observations(self) -> Array:
        return _corner_to_corner([part.observations for part in self.parts], self.groups)

    @property
    def scheme(self) -> str:
        schemes = {part.scheme for part in self.parts if part.scheme}
        return schemes.pop() if len(schemes) == 1 else "mixed"

    @property
    def sources(self) -> tuple[Source, ...]:
        """A data set in a nested product keeps its name, with its part's in front if it clashes."""
        sources = [
            (label, source._replace(positions=tuple(group[at] for at in source.positions)))
            for part, group, label in zip(self.parts, self.groups, self.names, strict=True)
            for source in part.sources
        ]
        uses = Counter(source.name or label for label, source in sources)

        def full_name(label: str, name: str) -> str:
            return f"{label}/{name}" if name and uses[name] > 1 else name or label

        return tuple(each._replace(name=full_name(label, each.name)) for label, each in sources)

    def draw(self, key: PRNGKeyArray, index: Array) -> ProductComponent:
        drawn = (part.draw(k, i) for part, k, i in self._with_keys(key, index))
        return ProductComponent(tuple(drawn), self.groups)

    def row_weights(self, key: PRNGKeyArray, index: Array) -> list[Array]:
        return [w for part, k, i in self._with_keys(key, index) for w in part.row_weights(k, i)]

    def _with_keys(self, key: PRNGKeyArray, index: Array) -> list[tuple[Any, Array, Array]]:
        """Each part, with the key and the index of its draw."""
        keys = jax.random.split(key, len(self.parts))
        before = np.cumsum([0, *(len(part.sources) for part in self.parts)]).tolist()
        return [(p, keys[n], index + _STAGGER * before[n]) for n, p in enumerate(self.parts)]

    def estimate(self) -> ProductComponent:
        return ProductComponent(tuple(part.estimate() for part in self.parts), self.groups)

    def with_scheme(self, scheme: str) -> Self:
        return replace(self, parts=tuple(part.with_scheme(scheme) for part in self.parts))

    def settled(self) -> Self:
        return _settled(self)


class GroupedDependence(DependencePosterior):
    """Groups of columns from the same rows, so they share a draw's row weights."""

    parts: tuple[DependencePosterior, ...]
    groups: Groups = eqx.field(static=True)
    label: str = eqx.field(static=True, default="clusters")

    @property
    def name(self) -> str:
        return self.label

    @property
    def is_serial(self) -> bool:
        return any(part.is_serial for part in self.parts)

    @property
    def is_independent(self) -> bool:
        return all(part.is_independent for part in self.parts)

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Product:
        each = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return Product(tuple(part.draw(k, index, weights) for part, k in each), self.groups)

    def estimate(self) -> Product:
        return Product(tuple(part.estimate() for part in self.parts), self.groups)

    @property
    def correlation(self) -> Array:
        return _merged_draws([part.correlation for part in self.parts], self.groups)

    def settled(self) -> Self:
        return _settled(self)

    def blocks(self, names: Sequence[str]) -> list[Block]:
        each = zip(self.parts[:_MOST_SUMMARISED], self.groups, strict=False)
        return [block for part, group in each for block in part.blocks([names[i] for i in group])]


def _settled(whole: Any) -> Any:
    parts = tuple(part.settled() for part in whole.parts)
    return whole if all(map(operator.is_, parts, whole.parts)) else replace(whole, parts=parts)


@quick_jit
def _merged_draws(draws: list[Array], groups: Groups) -> Array:
    indices = np.arange(max(map(len, draws)))
    blocks = [each[indices % len(each)] for each in draws]
    return jax.vmap(lambda each: merged_matrix(each, groups))(blocks)


@quick_jit
def _corner_to_corner(tables: list[Array], groups: Groups) -> Array:
    ends = np.cumsum([0, *map(len, tables)])
    padded = (
        jnp.pad(table.T, ((0, 0), (ends[n], ends[-1] - ends[n + 1])), constant_values=jnp.nan)
        for n, table in enumerate(tables)
    )
    return merged(padded, groups).T
