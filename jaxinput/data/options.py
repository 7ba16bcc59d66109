"""What the user said about how to read a table, checked once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Setting
from jaxinput.runtime.log_terms import SECONDS

DATE_ORDERS = ("ymd", "dmy", "mdy")
COUNT_LAYOUTS = ("days-in-rows", "days-in-columns")
PERIODS = ("day", "week", "month", "quarter", "year")
ALL_SHEETS = "all"
NO_CODES = "none"
"""Given as ``missing``, it says that every number is a value."""

_ARRIVALS = Setting("arrivals")
_CATEGORIES = Setting("categories")
_CLASSES = Setting("classes")
_COUNTS = Setting("counts")
_IN_ROWS = Setting("items_in_rows", True)
_LOG = Setting("log")
_LONG = Setting("long")
_MAX_GAP = Setting("max_gap")
_PATIENCE = Setting("patience")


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
    header: tuple[int, ...] | None = None
    totals: bool | None = None
    items_in_rows: bool = False
    long: tuple[str, ...] = ()
    per: str | None = None
    arrivals: tuple[str, ...] = ()
    max_gap: str | float | None = None
    time_unit: str = "s"
    is_unit_stated: bool = False
    units: Mapping[str, str] = field(default_factory=dict)
    """The unit of time of each column of numbers whose name or cells state one."""
    time_zone: str | None = None
    date_order: str | None = None
    clock: str | None = None
    classes: str | None = None
    counts: str | None = None
    log: tuple[str, ...] = ()
    resource: str | None = None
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
        self._check_layout()
        self._check_parts()
        self._check_extras()

    def _check_layout(self) -> None:
        """Refuse arguments that describe different layouts."""
        has_items = bool(self.long) or self.items_in_rows
        if self.items_in_rows + bool(self.long) + bool(self.arrivals) > 1:
            raise InputError(
                "Give only one of " + _IN_ROWS + ", " + _LONG + " and " + _ARRIVALS + "."
            )
        is_wide = self.counts is not None and not self.arrivals
        if (self.log or is_wide) and (has_items or self.arrivals or (self.log and is_wide)):
            raise InputError(
                _LOG + " and " + _COUNTS + " each say how the table is laid out. Give one."
            )
        if is_wide and self.counts not in COUNT_LAYOUTS:
            raise InputError(
                _COUNTS + ' takes "days-in-rows" or "days-in-columns". For a column of counts, '
                "name that of the intervals' starts too, with " + _ARRIVALS + "."
            )
        lacks_customers = self.log or self.counts or has_items
        if self.frequency and (lacks_customers or self.arrivals or self.patience):
            raise InputError(
                Setting("frequency") + " is for a plain table, whose rows are in no order."
            )
        if self.patience and lacks_customers:
            raise InputError(_PATIENCE + " needs a row for each customer, which this layout lacks.")

    def _check_parts(self) -> None:
        """Refuse a layout that names too many columns, or too few."""
        if self.log and not 4 <= len(set(self.log)) == len(self.log) <= 6:
            raise InputError(
                _LOG + " takes the columns of the case, the activity, the start and the end, and "
                "then any of the time of joining the queue. With a row for each start and each "
                "end, it takes the case, the activity, the time and the column that says which."
            )
        if self.patience and len(self.patience) != 2:
            raise InputError(
                _PATIENCE + " takes the column of waits, and then the condition that those who "
                "abandoned meet, such as outcome=HANG."
            )
        if self.long and len(set(self.long)) != 3:
            raise InputError(_LONG + " takes three columns: the date, the item and the quantity.")
        if len(self.arrivals) > 2:
            raise InputError(_ARRIVALS + " takes one column of timestamps, or a date and a time.")

    def check_needs_log(self) -> None:
        """This waits for the file to be opened, since XES makes a log of it unasked."""
        if (self.time_zone or self.skip_invalid) and not (self.arrivals or self.log):
            given = Setting("time_zone") + " and " + Setting("skip_invalid", True)
            raise InputError(
                given + " apply to a log. Give " + _ARRIVALS + " or " + _LOG + " as well."
            )
        if self.resource is not None and (self.counts or not (self.arrivals or self.log)):
            reason = Setting("resource") + " names who served each row of a log. Give "
            raise InputError(reason + _ARRIVALS + " or " + _LOG + " as well.")

    def _check_extras(self) -> None:
        """Refuse arguments that the layout has no use for."""
        if self.counts is not None and (self.classes or self.categories or self.max_gap):
            raise InputError(
                "Counts have no rows for " + _CLASSES + ", " + _CATEGORIES + " or " + _MAX_GAP + "."
            )
        if self.log and (self.columns or self.categories):
            raise InputError("A process log gives its own inputs. Leave out the choice of columns.")
        has_records = self.arrivals or self.log or self.counts or self.frequency or self.patience
        if self.per is not None and (has_records or self.classes or self.categories):
            reason = Setting("per") + " adds up dated quantities, so it goes only with "
            raise InputError(reason + _LONG + " or " + _IN_ROWS + ", or alone.")
        if self.max_gap is not None and not self.arrivals:
            raise InputError(_MAX_GAP + " applies to an event log. Give " + _ARRIVALS + " as well.")
        if (self.long or self.items_in_rows) and (self.classes is not None or self.categories):
            unused = _CATEGORIES if self.classes is None else _CLASSES
            raise InputError("Items are read as numbers in this layout. Leave " + unused + " out.")


def _check_zone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = available_timezones()
        city = name.rpartition("/")[2].replace(" ", "_").lower()
        alike = [zone for zone in sorted(zones) if zone.rpartition("/")[2].lower() == city]
        example = [*alike, *get_close_matches(name, zones, 1, 0.8), "Europe/Berlin"][0]
        raise InputError(
            f"Unknown time zone {name!r}. Give its IANA name, as "
            "in " + Setting("time_zone", example) + "."
        ) from None


def strings(given: Any) -> tuple[str, ...]:
    """None, one thing or several, as a tuple of text."""
    if given is None:
        return ()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(str(item).strip() for item in (given if several else [given]))
