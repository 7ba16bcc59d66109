"""One posterior from data sets that were collected separately, and from specified models."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxinput.errors import InputError
from jaxinput.inference.chains import Convergence
from jaxinput.inference.columns import Column
from jaxinput.inference.components.given import GivenDraws, is_batch
from jaxinput.inference.components.product import ProductPosterior
from jaxinput.inference.components.specified import Specified
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, caution, info
from jaxinput.numerics.stack import consecutive
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import counted, listing, quoted

_OWN_CODES = ("separate-sources", "taken-as-exact")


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
    return combined if any(own.rows for own in combined.component.sources) else combined.model


def product_of(given: Mapping[str, Posterior | InputModel], order: Sequence[str] = ()) -> Posterior:
    """``order`` lists the columns' names, where they are not to come part by part."""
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
    return Posterior(
        component=component,
        names=names,
        columns=tuple(columns[place] for place in places) if len(columns) == len(names) else (),
        convergence=Convergence.worst(part.convergence for part in parts.values()),
        # What a nested product said of its own parts is said anew, of them all.
        notes=[*(n for n in notes if n.code not in _OWN_CODES), *_notes(component, names, renamed)],
    )


def as_posterior(source: Any) -> Any:
    """A batch of models as the posterior that it was drawn from. Anything else stays as it is."""
    return _of_models(source) if isinstance(source, InputModel) and is_batch(source) else source


def _of_models(model: InputModel) -> Posterior:
    """One that is taken as exact, or a batch."""
    component = (GivenDraws.of if is_batch(model) else Specified)(model.component)
    marginal = "specified"
    notes = list(model.notes)
    if isinstance(component, GivenDraws):
        marginal = "given"
        said = (
            f"The {len(component.order):,} models given are taken as the posterior. Intervals are "
            "its percentiles, and are only as sound as it is."
        )
        notes.append(info("given-draws", said, draws=len(component.order)))
    kinds = {
        position: "discrete" if group.is_discrete else "continuous"
        for group, positions in zip(model.stack.groups, model.stack.positions, strict=True)
        for position in positions
    }
    means = np.asarray(_means(component.marginals)).tolist()
    columns = (Column(n, kinds[at], 0, means[at], marginal) for at, n in enumerate(model.names))
    return Posterior(component=component, names=model.names, columns=(*columns,), notes=notes)


@quick_jit
def _means(marginals: Any) -> Any:
    return marginals.map(lambda marginal: marginal.mean()).to_array()


def _distinct(columns: list[tuple[str, str]]) -> list[str]:
    uses = Counter(name for _, name in columns)
    names = [f"{label}_{name}" if uses[name] > 1 else name for label, name in columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Two columns would be named {quoted(repeated)}. Rename a data set.")
    return names


def _notes(component: ProductPosterior, names: Sequence[str], renamed: list[str]) -> Iterator[Note]:
    sources = component.sources
    kinds = ("given" if s.rows else "specified" for s in sources)
    sizes = (
        f"{s.name!r} ({counted(s.rows, 'row') if s.held else kind})"
        for s, kind in zip(sources, kinds, strict=True)
    )
    yield caution(
        "separate-sources",
        f"The data sets {listing(sizes)} are taken to be independent of one another.",
        sources=[source.name for source in sources],
    )
    if exact := [names[at] for source in sources if not source.rows for at in source.positions]:
        yield caution(
            "taken-as-exact",
            f"The distribution of {quoted(exact)} is specified, and is taken as exact: intervals "
            "leave out any doubt about it.",
            columns=exact,
        )
    if renamed:
        said = f"Columns that shared a name are now {quoted(renamed)}."
        yield info("names-changed", said, columns=renamed)
