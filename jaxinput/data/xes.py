"""An XES event log (IEEE 1849) as columns, with a row for each event.

A column is named by its attribute's key, and that of a trace's attribute begins with ``case:``.
"""

import contextlib
import dataclasses
import re
import sys
from collections.abc import Iterable, Sequence
from xml.parsers import expat

import numpy as np

from jaxinput.data.cells import Cell, Cells
from jaxinput.data.limits import MOST_CELLS, MOST_ROWS, check_bytes, check_shape
from jaxinput.data.options import ReadOptions
from jaxinput.errors import InputError
from jaxinput.notes import read_setting

_CASE = "case"
_ACTIVITY = "concept:name"
_TIME = "time:timestamp"
_STAGE = "lifecycle:transition"
_RESOURCE = "org:resource"
# Where an event is a whole activity, its start is an attribute that the standard does not name.
_START = re.compile(r"(time:)?start[ _:]?time(stamp)?", re.IGNORECASE)
_END = re.compile(r"(time:)?(complete|end)[ _:]?time(stamp)?", re.IGNORECASE)
_OPENING = re.compile(rb"[^\w<]*<(?s:.*?<)??(!DOCTYPE\s+)?(\w+:)?log[\s>/\[]")
_IN_TRACE = ["log", "trace"]
_IN_EVENT = ["log", "trace", "event"]
_MOST_DEPTH = 100
_LONGEST_TAG = 2**23


def is_xes(beginning: bytes) -> bool:
    return bool(_OPENING.match(beginning[: 2**16].replace(b"\0", b"")))


def check_xes_size(chunks: Iterable[bytes], name: str) -> None:
    """Counting tags takes a hundredth of the time of parsing them, and no memory."""
    size = events = tags = 0
    for chunk in chunks:
        size += len(chunk)
        events += chunk.count(b"<event")
        tags += chunk.count(b"<")
        check_bytes(size, name, unpacked=True)
        if events > MOST_ROWS or tags > 2 * (MOST_CELLS + MOST_ROWS):
            raise InputError(
                f"{name} is too large: the limits are {MOST_ROWS:,} events and {MOST_CELLS:,} "
                "attributes. Use a part."
            )


def xes_columns(chunks: Iterable[bytes], encoding: str | None, name: str) -> list[Cells]:
    events = _Events(name)
    try:
        parser = expat.ParserCreate(encoding)
        parser.StartElementHandler = events.open
        parser.EndElementHandler = events.close
        parser.StartDoctypeDeclHandler = events.check_doctype
        for chunk in chunks:
            # The parser holds a tag whole until it ends.
            if events.bytes_since_tag > _LONGEST_TAG:
                raise InputError(f"{name} is too large: it has a tag of over 8 MB. Remove that.")
            events.bytes_since_tag += len(chunk)
            parser.Parse(chunk)
        parser.Parse(b"", True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(
            f"{name} is damaged, or is not XML in the encoding that it declares ({error}). Export "
            "it again, or name its encoding with " + read_setting("encoding") + "."
        ) from error
    return events.columns()


def as_process_log(columns: Sequence[Cells], options: ReadOptions, name: str) -> ReadOptions:
    """The options with the standard's own columns as the log's, unless they give a layout."""
    layouts = options.log, options.arrivals, options.columns, options.counts, options.long
    if any(layouts) or options.frequency or options.patience:
        return options
    names = [cells.name for cells in columns]
    start = next(filter(_START.fullmatch, names), None)
    times = (start, next(filter(_END.fullmatch, names), _TIME)) if start else (_TIME, _STAGE)
    log = (_CASE, _ACTIVITY, *times)
    if absent := [column for column in log if column not in names]:
        raise InputError(
            f"No event of {name} has the attribute {absent[0]!r}. Name those of the case, the "
            "activity, its start and its end with " + read_setting("log") + "."
        )
    resource = options.resource or (_RESOURCE if _RESOURCE in names else None)
    return dataclasses.replace(options, log=log, resource=resource)


class _Events:
    """Gathers attributes as the parser meets them. Those nested in others are passed over."""

    def __init__(self, name: str) -> None:
        self.bytes_since_tag = 0
        self._name = name
        self._path: list[str] = []
        self._traces = 0
        self._trace_of_event: list[int] = []
        self._of_events: dict[str, dict[int, Cell]] = {}
        self._of_traces: dict[str, dict[int, Cell]] = {}

    def check_doctype(self, _root: str, _system: object, _public: object, defines: int) -> None:
        if defines:
            raise InputError(
                f"{self._name} defines XML entities or defaults, which can unpack without limit "
                "and are no part of XES. Remove its DOCTYPE."
            )

    def open(self, tag: str, attributes: dict[str, str]) -> None:
        self.bytes_since_tag = 0
        tag = tag.rpartition(":")[2]
        if self._path == _IN_EVENT:
            self._keep(self._of_events, len(self._trace_of_event) - 1, tag, attributes)
        elif self._path == _IN_TRACE and tag == "event":
            self._trace_of_event.append(self._traces - 1)
            self._check_shape()
        elif self._path == _IN_TRACE:
            self._keep(self._of_traces, self._traces - 1, tag, attributes)
        elif self._path == ["log"] and tag == "trace":
            self._traces += 1
            self._check_shape()
        elif self._path == ["log"] and tag == "event":
            raise InputError(f"{self._name} has events outside any trace. Export it by case.")
        elif len(self._path) > _MOST_DEPTH:
            raise InputError(f"{self._name} nests over {_MOST_DEPTH} deep, as no event log does.")
        self._path.append(tag)

    def close(self, _tag: str) -> None:
        self._path.pop()

    def columns(self) -> list[Cells]:
        traces = np.array(self._trace_of_event, int)
        if not len(traces):
            raise InputError(f"{self._name} holds no events. Check the export.")
        # A trace is a case, whether or not it has a name of its own.
        columns = {_CASE: traces + 1.0}
        for key, cells in self._of_traces.items():
            columns[f"{_CASE}:{key}"] = _filled(cells, self._traces)[traces]
        for key, cells in self._of_events.items():
            columns[f"event:{key}" if key in columns else key] = _filled(cells, len(traces))
        if _STAGE in columns:
            columns[_STAGE][columns[_STAGE] == ""] = "complete"
        rows = np.arange(1, len(traces) + 1)
        return [Cells.of(name, cells, rows) for name, cells in columns.items()]

    def _keep(
        self, columns: dict[str, dict[int, Cell]], row: int, kind: str, attributes: dict[str, str]
    ) -> None:
        key = attributes.get("key", "").strip()
        if not key or "value" not in attributes:
            return
        if key not in columns:
            columns[key] = {}
            self._check_shape()
        cell: Cell = sys.intern(attributes["value"].strip())
        if kind in ("int", "float"):
            with contextlib.suppress(ValueError):
                cell = float(cell)
        columns[key][row] = cell

    def _check_shape(self) -> None:
        rows = max(len(self._trace_of_event), self._traces)
        check_shape(rows, len(self._of_events) + len(self._of_traces), self._name)


def _filled(cells: dict[int, Cell], rows: int) -> np.ndarray:
    column = np.full(rows, "", object)
    column[list(cells)] = np.array(list(cells.values()), object)
    return column
