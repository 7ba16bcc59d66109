"""The decisions that a search may try: their bounds, their shapes and their labels."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.numerics.arrays import float_type, host_floats

UNNAMED = "decision"


class Part(NamedTuple):
    """One array of a decision. It holds nothing that a compiled program cannot be keyed on."""

    name: str
    labels: tuple[tuple[str, ...], ...]
    """Those of each axis."""
    is_whole: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @property
    def entries(self) -> list[str]:
        places = itertools.product(*self.labels)
        return [f"{self.name}[{', '.join(place)}]" if place else self.name for place in places]


class Layout(NamedTuple):
    parts: tuple[Part, ...]
    is_dict: bool

    def arrays(self, values: Any) -> dict[str, Any]:
        """Each part by name, from all the entries in a row. It works in NumPy and in JAX."""
        arrays = {}
        first = 0
        for part in self.parts:
            array = values[first : (first := first + math.prod(part.shape))].reshape(part.shape)
            arrays[part.name] = array.astype(int) if part.is_whole else array
        return arrays

    def decision(self, values: Any) -> Any:
        """As the simulator is given it."""
        arrays = self.arrays(values)
        return arrays if self.is_dict else arrays[UNNAMED]


class Range(NamedTuple):
    """What one part may be. The numbers broadcast to one shape."""

    lower: Any
    upper: Any
    step: Any = 0
    """Its values are multiples of this, unless it is 0."""
    start: Any = None
    labels: tuple[tuple[str, ...], ...] = ()


class Space(NamedTuple):
    """Each array has all the entries in a row."""

    layout: Layout
    lower: np.ndarray
    upper: np.ndarray
    step: np.ndarray
    start: np.ndarray

    @staticmethod
    def of(ranges: Mapping[str, Range], is_dict: bool) -> "Space":
        parts, arrays = zip(*(_part(name, each) for name, each in ranges.items()), strict=True)
        space = Space(Layout(parts, is_dict), *np.hstack(arrays))
        return space._replace(start=space.snapped(space.start))

    @property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    def snapped(self, values: np.ndarray) -> np.ndarray:
        """The nearest allowed decisions that a JAX simulator gets without rounding."""
        stepped = self.step * np.round(values / np.where(self.step > 0, self.step, 1))
        exact = values.astype(float_type())
        return np.clip(np.where(self.step > 0, stepped, exact), self.lower, self.upper)


def read_ranges(bounds: Any, start: Any, integer: Any) -> tuple[dict[str, Range], bool]:
    """The ranges by name, and whether the decision is a dict."""
    bounds = by_name(bounds)
    is_dict = isinstance(bounds, Mapping)
    pairs: dict[str, Any] = dict(bounds) if is_dict else {UNNAMED: bounds}
    if not pairs:
        raise InputError("bounds names no part of the decision.")
    ranges = {}
    for name, pair in pairs.items():
        lower, upper = as_pair(pair)
        step = whole_mask(entry_for(name, integer, list(pairs), "integer"))
        first = entry_for(name, start, list(pairs), "start")
        labels = max(_labels_of(lower), _labels_of(upper), key=len)
        ranges[str(name)] = Range(lower, upper, step, first, labels)
    return ranges, is_dict


def by_name(bounds: Any) -> Any:
    """A pair of dicts as a dict of pairs. Any other bounds stay as they are."""
    if not (_is_pair(bounds) and any(isinstance(end, Mapping) for end in bounds)):
        return bounds
    names = list(next(end for end in bounds if isinstance(end, Mapping)))
    return {name: [entry_for(name, end, names, "bounds") for end in bounds] for name in names}


def as_pair(bounds: Any) -> tuple[Any, Any]:
    if not _is_pair(bounds) or any(end is None for end in bounds):
        raise InputError(
            "bounds takes the least and the greatest decision, such as (0, [50, 80]), or a dict of "
            "such pairs by name."
        )
    return bounds[0], bounds[1]


def entry_for(name: str, stated: Any, names: list[str], what: str) -> Any:
    """A setting holds for every part, unless it is a dict by name."""
    if not isinstance(stated, Mapping):
        return stated
    for each in stated:
        check_choice(f"name in {what}", each, names)
    return stated.get(name)


def whole_mask(integer: Any) -> np.ndarray:
    mask = np.asarray(False if integer is None else integer)
    if not np.isin(mask, (0, 1)).all():
        raise InputError("integer takes True, a mask in the decision's shape, or a dict of those.")
    return mask.astype(float)


def _is_pair(bounds: Any) -> bool:
    return isinstance(bounds, tuple | list) and len(bounds) == 2


def _labels_of(bound: Any) -> tuple[tuple[str, ...], ...]:
    """A pandas series or frame has its own."""
    return tuple(tuple(map(str, axis)) for axis in getattr(bound, "axes", ()))


def _part(name: str, stated: Range) -> tuple[Part, np.ndarray]:
    lower, upper = (host_floats("A bound", bound) for bound in (stated.lower, stated.upper))
    start = np.nan if stated.start is None else host_floats("The start", stated.start)
    try:
        lower, upper, step, start = np.broadcast_arrays(lower, upper, stated.step, start)
    except ValueError as error:
        raise InputError(
            "The bounds, the start and any mask must have one shape, or be numbers."
        ) from error
    start = np.where(np.isnan(start), (lower + upper) / 2, start)
    if not lower.size or not ((lower <= start) & (start <= upper)).all():
        raise InputError("Each lower bound must be at most its upper, with any start between them.")
    unit = np.where(step > 0, step, 1)
    lower = np.where(step > 0, unit * np.ceil(lower / unit), lower)
    upper = np.where(step > 0, unit * np.floor(upper / unit), upper)
    if (lower > upper).any():
        raise InputError(f"There is no whole number between the bounds of {name!r}.")
    labels = stated.labels
    if tuple(map(len, labels)) != lower.shape:
        labels = tuple(tuple(map(str, range(length))) for length in lower.shape)
    is_whole = bool(((step > 0) & (step % 1 == 0)).all())
    return Part(name, labels, is_whole), np.reshape([lower, upper, step, start], (4, -1))
