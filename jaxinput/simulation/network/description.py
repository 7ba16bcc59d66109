"""A network's settings as they were given, and what is known of the inputs that it is to run on."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.marginals.conditional import Classes, ConditionalMarginal
from jaxinput.models.components import arrivals_in
from jaxinput.models.input_model import InputModel, class_labels
from jaxinput.notes import read_setting
from jaxinput.runtime.log_records import Cases
from jaxinput.runtime.log_terms import AFTER, FIRST, PATIENCE, of_class, weekday
from jaxinput.runtime.origin import Origin
from jaxinput.runtime.text import default_names
from jaxinput.simulation import settings

NONE = -1
"""In place of a stage, the exit; and otherwise the lack of a stream, a pool or a column."""

_MOST_CLASSES = 50
_SCORES = np.linspace(-4, 4, 128)
_WEIGHTS = np.exp(-(_SCORES**2) / 2)


@dataclass(frozen=True, eq=False)
class Description:
    """The arguments of :class:`Network`, which describes them; and what only a log can give."""

    servers: Any = None
    routing: Mapping[str, Any] | None = None
    routes: Any = None
    service: Any = None
    capacity: Any = None
    patience: Any = None
    pools: Mapping[str, Any] | None = None
    classes: Any = None
    priority: Any = None
    threshold: Any = None
    percentile: float = 0.9
    by_hour: bool = False
    shift_length: Any = None
    time_unit: str | None = None
    interarrival: settings.ColumnKey | None = None
    warmup: int | None = None
    delay: Any = None
    changeover: Any = None
    pause_service: Any = None
    pause_delay: Any = None
    batch: Any = None
    demand: Any = 1.0
    cases: Cases | None = None
    """The observed cases. The inputs' column of cases says which one each customer follows."""
    doubts: Mapping[str, float] = field(default_factory=dict)
    """By resource, the standard deviation of the logarithm of its roster."""
    leaves_at_zero: bool = False
    """Whether those with no patience at all abandon even if a server is free."""

    @property
    def times(self) -> list[Any]:
        """Every stated service time, patience and delay: each a column, or a constant."""
        stated = self.service, self.patience, self.delay
        groups = [times.values() if isinstance(times, Mapping) else [times] for times in stated]
        return [time for group in groups for time in group if time is not None]

    def with_constants(self, names: tuple[str, ...]) -> "Description":
        """With each constant time as a float, and nothing else.

        A whole number is a position if the columns have no names, or the gaps go by position too.
        """
        is_unnamed = names == default_names(len(names))
        by_position = is_unnamed or settings.is_whole_number(self.interarrival)

        def read(time: Any, is_signed: bool = False) -> Any:
            if isinstance(time, Mapping):
                return {name: read(entry, is_signed) for name, entry in time.items()}
            if not isinstance(time, numbers.Real) or isinstance(time, bool):
                return time
            # A header such as 2024 is a number when it is typed on the command line.
            if (header := f"{time:.15g}") in names:
                return header
            if by_position and settings.is_whole_number(time) and not (is_signed and time < 0):
                return time
            if not 0 <= (abs(float(time)) if is_signed else float(time)) < math.inf:
                raise InputError(f"A time must be finite and at least 0, not {time!r}.")
            return float(time)

        return replace(
            self,
            service=read(self.service),
            patience=read(self.patience),
            delay=read(self.delay, True),
        )

    def check_constants(self, names: tuple[str, ...], used: Collection[int]) -> None:
        """A whole number that is the position of a column which nothing reads could mean either."""
        for stated, time in zip(self.times, self.with_constants(names).times, strict=True):
            is_unclear = settings.is_whole_number(stated) and isinstance(time, float)
            if is_unclear and 0 <= stated < len(names) and stated not in used:
                raise InputError(
                    f"{stated} could be a time, or the position of {names[stated]!r}, which is "
                    f"otherwise unused. Write {time} for the time, or {names[stated]!r}."
                )


@dataclass(frozen=True, eq=False)
class InputColumns:
    """What a network needs to know of a model's columns or, without one, of a bare array's."""

    names: tuple[str, ...]
    model: InputModel | None = None

    @staticmethod
    def of(model: InputModel) -> "InputColumns":
        return InputColumns(model.names, model)

    @property
    def origin(self) -> Origin:
        return Origin() if self.model is None else self.model.origin

    @property
    def has_patience(self) -> bool:
        """Whether a column of patience was learnt from a log."""
        return PATIENCE in self.names and self.origin.has_patience

    def position(self, column: Any) -> int:
        if not isinstance(column, str | int) or isinstance(column, bool):
            raise InputError(f"Give a column by its name or its position, not as {column!r}.")
        if self.model is None:
            settings.pick_columns(np.empty(len(self.names)), [column])  # pyright: ignore[reportArgumentType]
        return settings.position_of(column, self.names)

    def named(self, name: str, label: str) -> int | None:
        """A class's own column of that name, or else that of all classes."""
        present = [column for column in (of_class(name, label), name) if column in self.names]
        return self.names.index(present[0]) if present else None

    @cached_property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return {} if self.model is None else class_labels(self.model)

    @cached_property
    def routes(self) -> list[str]:
        """The columns that say where a case goes."""
        return [n for n in self.labels if n.startswith(AFTER) or n.partition(":")[0] == FIRST]

    @cached_property
    def _quantiles(self) -> np.ndarray:
        if self.model is None:
            return np.ones((len(self.names), len(_SCORES)))
        return np.maximum(settings.marginal_quantiles(self.model, ndtr(_SCORES)).astype(float), 0)

    @cached_property
    def means(self) -> np.ndarray:
        """The columns' means, close enough to size buffers and warm-ups. Overlaps count as 0."""
        return np.average(self._quantiles, axis=1, weights=_WEIGHTS)

    @cached_property
    def mean_squares(self) -> np.ndarray:
        return np.average(self._quantiles**2, axis=1, weights=_WEIGHTS)

    def arrivals(self, position: int) -> Arrivals | None:
        return None if self.model is None else arrivals_in(self.model.stack).get(position)

    def first_weekday(self, position: int) -> int:
        arrivals = self.arrivals(position)
        return weekday(int(arrivals.first_day)) if arrivals and arrivals.is_dated else 0

    def depends_on_class(self, position: int) -> bool:
        marginal = None if self.model is None else self.model.stack.item(position)
        return isinstance(marginal, ConditionalMarginal) and marginal.class_count > 1

    def shares(self, position: int) -> dict[str, float]:
        """The shares of a column's labels or, if it has none, of its values 0, 1, …."""
        if self.model is None:
            raise InputError("A bare array has no classes. Give their shares, or use quantify.")
        marginal = self.model.stack.item(position)
        labels = self.labels.get(self.names[position])
        if isinstance(marginal, Classes):
            codes = np.asarray(marginal.values, int)
            weights = np.asarray(marginal.probabilities)
            return dict(zip(marginal.labels, np.bincount(codes, weights).tolist(), strict=True))
        if labels is None:
            least, most = settings.marginal_quantiles(self.model, [1e-6, 1 - 1e-6])[position]
            if not marginal.is_discrete or least < 0 or most >= _MOST_CLASSES or most % 1:
                raise InputError(
                    f"Column {self.names[position]!r} does not hold classes. Read it with "
                    + read_setting("classes")
                    + ", or number them from 0."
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
