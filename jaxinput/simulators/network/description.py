"""A network's settings as they were given, and what is known of the inputs that it is to run on."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxinput.durations import weekday
from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.marginals.strata import ByClassOrHour, Classes
from jaxinput.models.components.conditional import arrivals_in
from jaxinput.models.input_model import InputModel, class_labels
from jaxinput.simulators import settings
from jaxinput.stream.names import AFTER, FIRST, PATIENCE, of_class

_MOST_CLASSES = 50


@dataclass(frozen=True, eq=False)
class Description:
    """The arguments of :class:`Network`, which describes them."""

    servers: Any = None
    routing: Mapping[str, Any] | None = None
    routes: Any = None
    service: Any = None
    capacity: Any = None
    patience: Any = None
    pools: Mapping[str, Any] | None = None
    classes: Any = None
    priority: Any = None
    threshold: Any = 0.0
    percentile: float = 0.9
    by_hour: bool = False
    shift_length: Any = None
    time_unit: str | None = None
    interarrival: settings.ColumnKey | None = None
    warmup: int | None = None


@dataclass(frozen=True, eq=False)
class Columns:
    """Those of a model or, without one, of a bare array."""

    names: tuple[str, ...]
    model: InputModel | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    """What the notes say of the log that they come from."""

    @staticmethod
    def of(model: InputModel) -> "Columns":
        notes = (
            n
            for n in model.notes
            if getattr(n, "code", "") in ("process-log", "gaps-between-events", PATIENCE)
        )
        return Columns(model.names, model, {k: v for note in notes for k, v in note.facts.items()})

    @property
    def has_patience(self) -> bool:
        """Whether that was learnt from a log."""
        return PATIENCE in self.names and "abandoned" in self.facts

    def position(self, column: Any) -> int:
        if not isinstance(column, str | int) or isinstance(column, bool):
            raise InputError(f"Give a column by its name or its position, not as {column!r}.")
        if self.model is None:
            settings.pick_columns(np.empty(len(self.names)), [column])  # pyright: ignore[reportArgumentType]
        return settings.position_of(column, self.names)

    def named(self, name: str, label: str) -> int | None:
        """A class's own column of that name, or else that of all classes."""
        found = [own for own in (of_class(name, label), name) if own in self.names]
        return self.names.index(found[0]) if found else None

    @cached_property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return {} if self.model is None else class_labels(self.model)

    @cached_property
    def routes(self) -> list[str]:
        """The columns that say where a case goes."""
        return [n for n in self.labels if n.startswith(AFTER) or n.partition(":")[0] == FIRST]

    @cached_property
    def scales(self) -> np.ndarray:
        """Near each column's mean, for sizing buffers."""
        if self.model is None:
            return np.ones(len(self.names))
        return np.mean(
            [settings.marginal_quantiles(self.model, p) for p in (0.3, 0.6, 0.9)], axis=0
        )

    def arrivals(self, position: int) -> Arrivals | None:
        return None if self.model is None else arrivals_in(self.model.stack).get(position)

    def first_weekday(self, position: int) -> int:
        arrivals = self.arrivals(position)
        return weekday(int(arrivals.first_day)) if arrivals and arrivals.is_dated else 0

    def depends_on_class(self, position: int) -> bool:
        marginal = None if self.model is None else self.model.stack.item(position)
        return isinstance(marginal, ByClassOrHour) and marginal.class_count > 1

    def shares(self, position: int) -> dict[str, float]:
        """Of a column's labels or, if it has none, of its values 0, 1, …."""
        if self.model is None:
            raise InputError("A bare array has no classes. Give their shares, or use quantify.")
        marginal, labels = self.model.stack.item(position), self.labels.get(self.names[position])
        if isinstance(marginal, Classes):
            codes, weights = np.asarray(marginal.values, int), np.asarray(marginal.probabilities)
            return dict(zip(marginal.labels, np.bincount(codes, weights).tolist(), strict=True))
        if labels is None:
            least, most = (
                settings.marginal_quantiles(self.model, p)[position] for p in (1e-6, 1 - 1e-6)
            )
            if not marginal.is_discrete or least < 0 or most >= _MOST_CLASSES or most % 1:
                raise InputError(
                    f"Column {self.names[position]!r} does not hold classes. Read it with "
                    "`read_table(classes=…)`, or number them from 0."
                )
            labels = tuple(map(str, range(int(most) + 1)))
        reached = np.asarray(marginal.cdf(np.arange(len(labels))))
        return dict(zip(labels, np.diff(reached, prepend=0).tolist(), strict=True))


def by_station(
    what: str, given: Any, names: Collection[str], classes: Collection[str] = ()
) -> dict[str, Any]:
    """One value for all, or a dict by name. A name may be for one class, as ``triage:urgent``."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(names, given)
    known = [*names, *(of_class(name, label) for name in names for label in classes if label)]
    for name in given:
        check_choice(f"station in {what}", name, known)
    return dict(given)


def for_class(given: Mapping[str, Any], name: str, label: str) -> Any:
    return given.get(of_class(name, label), given.get(name))
