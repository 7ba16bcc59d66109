"""What the user said about how to read a table, checked once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from jaxinput.errors import InputError, check_choice
from jaxinput.runtime.log_terms import SECONDS

DATE_ORDERS = ("ymd", "dmy", "mdy")
COUNT_LAYOUTS = ("days-in-rows", "days-in-columns")
PERIODS = ("day", "week", "month", "quarter", "year")


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of :func:`jaxinput.read_table`, which describes them."""

    columns: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    where: tuple[str, ...] = ()
    sheet: str | int | tuple[str, ...] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    upper_headers: tuple[int, ...] = ()
    totals: bool | None = None
    items_in_rows: bool = False
    long: tuple[str, ...] = ()
    per: str | None = None
    arrivals: tuple[str, ...] = ()
    max_gap: str | float | None = None
    time_unit: str = "s"
    is_unit_stated: bool = False
    units: Mapping[str, str] = field(default_factory=dict)
    """Of the columns of numbers whose names or cells state a unit of time."""
    time_zone: str | None = None
    date_order: str | None = None
    clock: str | None = None
    classes: str | None = None
    counts: str | None = None
    log: tuple[str, ...] = ()
    patience: tuple[str, ...] = ()
    frequency: str | None = None
    text_as_missing: bool = False
    skip_invalid: bool = False
    open_ended: tuple[str, ...] = ()
    """The columns of intervals' upper ends, which may be infinite."""

    def __post_init__(self) -> None:
        check_choice("time unit", self.time_unit, SECONDS)
        for what, value, choices in (
            ("decimal mark", self.decimal, (".", ",")),
            ("period", self.per, PERIODS),
            ("date order", self.date_order, DATE_ORDERS),
            ("clock", self.clock, ("h:mm", "m:ss")),
        ):
            if value is not None:
                check_choice(what, value, choices)
        if self.time_zone is not None:
            _check_zone(self.time_zone)
        if (self.time_zone or self.skip_invalid) and not (self.arrivals or self.log):
            raise InputError(
                "`time_zone=…` and `skip_invalid=True` apply to a log. Give `arrivals=…` or "
                "`log=…` as well."
            )
        if self.items_in_rows + bool(self.long) + bool(self.arrivals) > 1:
            raise InputError("Give only one of `items_in_rows=True`, `long=…` and `arrivals=…`.")
        is_wide = self.counts is not None and not self.arrivals
        if (self.log or is_wide) and (
            self.items_in_rows or self.long or self.arrivals or (self.log and is_wide)
        ):
            raise InputError("`log=…` and `counts=…` each say how the table is laid out. Give one.")
        if is_wide and self.counts not in COUNT_LAYOUTS:
            raise InputError(
                '`counts=…` takes "days-in-rows" or "days-in-columns". For a column of counts, '
                "name that of the intervals' starts too, with `arrivals=…`."
            )
        if self.counts is not None and (self.classes or self.categories or self.max_gap):
            raise InputError("Counts have no rows for `classes=…`, `categories=…` or `max_gap=…`.")
        if self.log and (self.columns or self.categories):
            raise InputError("A process log gives its own inputs. Leave out the choice of columns.")
        if self.log and not 4 <= len(set(self.log)) == len(self.log) <= 6:
            raise InputError(
                "`log=…` takes the columns of the case, the activity, the start and the end, and "
                "then any of the time of joining the queue. With a row for each start and each "
                "end, it takes the case, the activity, the time and the column that says which."
            )
        if self.frequency and (
            self.log
            or self.counts
            or self.long
            or self.items_in_rows
            or self.arrivals
            or self.patience
        ):
            raise InputError("`frequency=…` is for a plain table, whose rows are in no order.")
        if self.patience and len(self.patience) != 2:
            raise InputError(
                "`patience=…` takes the column of waits, and then the condition that those who "
                "abandoned meet, such as outcome=HANG."
            )
        if self.patience and (self.log or self.counts or self.long or self.items_in_rows):
            raise InputError("`patience=…` needs a row for each customer, which this layout lacks.")
        if self.classes is not None and (self.long or self.items_in_rows):
            raise InputError("Items are read as numbers in this layout. Leave `classes=…` out.")
        if self.long and len(set(self.long)) != 3:
            raise InputError("`long=…` takes three columns: the date, the item and the quantity.")
        if len(self.arrivals) > 2:
            raise InputError("`arrivals=…` takes one column of timestamps, or a date and a time.")
        has_records = self.arrivals or self.log or self.counts or self.frequency or self.patience
        if self.per is not None and (has_records or self.classes or self.categories):
            raise InputError(
                "`per=…` adds up dated quantities, so it goes only with `long=…` or "
                "`items_in_rows=True`, or alone."
            )
        if self.max_gap is not None and not self.arrivals:
            raise InputError("`max_gap=…` applies to an event log. Give `arrivals=…` as well.")
        if self.categories and (self.long or self.items_in_rows):
            raise InputError("Items are read as numbers in this layout. Leave `categories=…` out.")


def _check_zone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = available_timezones()
        city = name.rpartition("/")[2].replace(" ", "_").lower()
        alike = [zone for zone in sorted(zones) if zone.rpartition("/")[2].lower() == city]
        example = [*alike, *get_close_matches(name, zones, 1, 0.8), "Europe/Berlin"][0]
        raise InputError(
            f'Unknown time zone {name!r}. Give its IANA name, as in `time_zone="{example}"`.'
        ) from None


def strings(given: Any) -> tuple[str, ...]:
    """None, one thing or several, as a tuple of text."""
    if given is None:
        return ()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(str(item).strip() for item in (given if several else [given]))
