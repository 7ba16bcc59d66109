"""Take the coming values of the columns that are known in advance, as users give them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxinput.data.cells import folded
from jaxinput.data.files import is_frame
from jaxinput.data.reading import read_table
from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.models.known import KnownColumns, known_columns
from jaxinput.notes import Setting
from jaxinput.numerics.stack import replace_parts
from jaxinput.runtime.text import quoted
from jaxinput.runtime.timeline import Timeline

Source = TypeVar("Source", bound=Any)


def with_given(source: Source, given: Any) -> Source:
    """With these coming values: a dict of columns; or a table, a frame or a file."""
    if given is None:
        return source
    names = [name for known in known_columns(source) for name in known.names]
    if not names:
        raise InputError(
            "Coming values were given, but the fit takes no column as known in advance. Name "
            "those when fitting, with " + Setting("given") + "."
        )
    if isinstance(given, Path) or (is_frame(given) and not isinstance(given, Mapping)):
        given = read_table(given, columns=names)
    columns = (
        _coming_columns(given, names, source.origin.timeline) if isinstance(given, Table) else given
    )
    if not isinstance(columns, Mapping) or set(names) - set(columns):
        raise InputError(f"Give the coming values of each of {quoted(names)}, by name.")
    if not isinstance(given, Table) and (others := set(columns) - set(names)):
        raise InputError(f"The fit does not take {quoted(sorted(others))} as known in advance.")

    def planning(known: KnownColumns) -> KnownColumns:
        each = zip(known.names, known.labels, strict=True)
        coded = [_coded(name, columns[name], labels) for name, labels in each]
        if len({column.shape for column in coded}) > 1 or any(c.ndim != 1 for c in coded):
            raise InputError(f"Give one value a coming row for each of {quoted(known.names)}.")
        return known.planning(np.column_stack(coded)) if coded else known

    return replace_parts(source, KnownColumns, planning)


def _coming_columns(
    table: Table, names: list[str], timeline: Timeline | None
) -> dict[str, np.ndarray]:
    """Matched by date, if both it and the history have dates."""
    rows = np.arange(table.rows)
    if timeline is not None and (dated := table.origin.timeline) is not None:
        times = dated.times(rows)
        wanted = timeline.coming(table.rows)
        rows = np.searchsorted(times, wanted[np.isin(wanted, times).cumprod() > 0])
        if not len(rows):
            raise InputError(f"The coming values must start on {wanted[0]}, and have no such row.")

    def column(name: str) -> np.ndarray:
        values = table[name][rows]
        if name not in table.labels:
            return values
        labels = np.array([*table.labels[name], None])
        return labels[np.nan_to_num(values, nan=-1).astype(int)]

    spellings = {folded(name): name for name in names}
    return {spellings.get(folded(name), name): column(name) for name in table.names}


def _coded(name: str, values: Any, labels: tuple[str, ...]) -> np.ndarray:
    """Categories may come as their labels or as their numbers."""
    if not labels:
        try:
            return np.asarray(values, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The coming values of {name!r} must be numbers: {error}.") from error
    codes: dict[Any, float] = {folded(label): code for code, label in enumerate(labels)}
    codes |= {None: np.nan} | {code: code for code in range(len(labels))}
    keys = [folded(v) if isinstance(v, str) else v for v in np.asarray(values, object).tolist()]
    if unseen := [key for key in keys if key not in codes]:
        raise InputError(f"The history of {name!r} has only {quoted(labels)}, not {unseen[0]!r}.")
    return np.array([codes[key] for key in keys], float)
