"""The calendar that a table's dates follow: their spacing, their closed days and whole periods."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxinput.data.limits import MOST_ROWS
from jaxinput.errors import InputError
from jaxinput.notes import read_setting
from jaxinput.runtime.log_terms import DAY, weekday
from jaxinput.runtime.timeline import WEEK, Timeline

_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_DAYS_IN = {"day": 1, "week": 7, "fortnight": 14}
_FIRST_MONDAY = 4  # days after 1 January 1970
# A spacing, or a day of closing, is believed if the odds against chance are this long.
_SPACING_ODDS = 100
_CLOSING_ODDS = 20
# Holidays and the lengths of months move a date by up to this share of the spacing.
_LEEWAY = 0.3
_LEAST_ROUGH_DATES = 6
_MOSTLY = 0.9
# A record whose start or end is less likely than this to be empty by chance was cut short there.
_CUT_SHORT = 0.1
_SURELY_SOME_STAMPS = 5


class Calendar(NamedTuple):
    places: np.ndarray
    """Each row's period, from 0. It is −1 in a period of which only a part was recorded."""
    period: str = "period"
    step: float = 1
    """A period's length in days, or in months if ``by_month``."""
    by_month: bool = False
    closed_weekdays: tuple[int, ...] = ()
    """From 0 for Monday. They are no periods."""
    timeline: Timeline | None = None

    @property
    def periods(self) -> int:
        return int(self.places.max()) + 1

    @property
    def is_series(self) -> bool:
        """Whether each row is a period of its own, and enough of the periods have one."""
        steps = np.diff(np.sort(self.places))
        filled = len(self.places) / self.periods
        # That all dates fall on one day of the week or of the month shows a calendar by itself.
        is_regular = self.by_month or self.step > 1 or (steps == 1).mean() > 0.5
        return bool(steps.all()) and filled >= (0.25 if is_regular else 0.75)


def numbered_calendar(numbers: np.ndarray) -> Calendar:
    """The calendar of periods that have numbers and no dates."""
    step = _common_step(np.unique(numbers), [1])
    return Calendar((numbers - numbers.min()) // step)


def daily_calendar(days: np.ndarray) -> Calendar:
    """The spacing of dates, given as days since 1970."""
    dates, of_row = np.unique(days, return_inverse=True)
    calendar = _monthly(dates) or _roughly_even(dates) or _with_strays(dates) or _even(dates)
    return calendar._replace(places=calendar.places[of_row])


def clock_calendar(seconds: np.ndarray) -> Calendar:
    """The spacing of stamps of which a day has several."""
    stamps, of_row = np.unique(seconds, return_inverse=True)
    step = int(np.gcd.reduce(np.diff(stamps))) or 1
    calendar = _without_closures(stamps, step)
    return calendar._replace(places=calendar.places[of_row], step=step / DAY)


def whole_periods(seconds: np.ndarray, period: str) -> Calendar:
    """Days, weeks, months, quarters or years, without one at either end that was cut short."""
    days = seconds // DAY
    dates = np.unique(days)
    spacing = daily_calendar(dates)
    numbers = _period_numbers(days, period)
    starts_late, ends_early = _has_part_days(seconds)
    year = np.arange(1, 367)
    first = numbers.min() + (starts_late or _is_cut(dates[0], -year, spacing, period))
    last = numbers.max() - (ends_early or _is_cut(dates[-1], year, spacing, period))
    if first > last:
        raise InputError(
            f"The dates cover no whole {period}. Give a shorter " + read_setting("per") + "."
        )
    places = np.where((first <= numbers) & (numbers <= last), numbers - first, -1)
    months = _MONTHS_IN.get(period, 0)
    length = _DAYS_IN.get(period, 0)
    start = first_days(first * months) if months else first * length + _FIRST_MONDAY
    timeline = Timeline(int(start) * DAY, int(last - first) + 1, length * DAY, months)
    return Calendar(places, period, timeline=timeline)


def _months(days: np.ndarray) -> np.ndarray:
    return days.astype("M8[D]").astype("M8[M]").astype(np.int64)


def first_days(months: np.ndarray) -> np.ndarray:
    """The first day of each month. Both count from the start of 1970."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def _period_numbers(days: np.ndarray, period: str) -> np.ndarray:
    if period in _MONTHS_IN:
        return _months(days) // _MONTHS_IN[period]
    return (days - _FIRST_MONDAY) // _DAYS_IN[period]


def _common_step(numbers: np.ndarray, usual: list[int]) -> int:
    """Their greatest common step if that is no chance, or else the first usual one that fits."""
    steps = np.diff(numbers)
    step = int(np.gcd.reduce(steps)) or 1
    is_even = len(steps) > 1 and np.ptp(steps) == 0
    if is_even or len(steps) * math.log(step) >= math.log(_SPACING_ODDS):
        return step
    return next(length for length in usual if step % length == 0)


def _period_name(step: int, lengths: dict[str, int], unit: str) -> str:
    names = (name for name, length in lengths.items() if length == step)
    return next(names, f"{step}-{unit} period")


def _monthly(dates: np.ndarray) -> Calendar | None:
    """The calendar of dates that are all on one day of the month, or on its last."""
    months = _months(dates)
    day_of_month = dates - first_days(months)
    last_day = first_days(months + 1) - 1
    due = np.minimum(first_days(months) + day_of_month.max(), last_day)
    if len(dates) < 2 or (dates != due).any():
        return None
    step = _common_step(months, [12, 3, 1])
    name = _period_name(step, _MONTHS_IN, "month")
    places = (months - months[0]) // step
    timeline = _timeline(dates * DAY, places, months=step, day_of_month=int(day_of_month.max()) + 1)
    return Calendar(places, name, step, by_month=True, timeline=timeline)


def _timeline(stamps: np.ndarray, places: np.ndarray, **spacing: Any) -> Timeline:
    return Timeline(int(stamps[0]), int(places[-1]) + 1, **spacing)


def _roughly_even(dates: np.ndarray) -> Calendar | None:
    """The calendar of nearly even dates, such as each month's last working day."""
    steps = np.diff(dates)
    if len(dates) < _LEAST_ROUGH_DATES or (usual := float(np.median(steps))) < 7:
        return None
    periods = np.maximum((steps / usual).round(), 1)
    errors = np.abs(steps / usual - periods)
    if not 0 < errors.max() <= _LEEWAY or (periods == 1).mean() < 0.8:
        return None
    places = np.append(0, periods.cumsum()).astype(np.int64)
    step = np.ptp(dates) / places[-1]
    name = _period_name(round(step), _DAYS_IN, "day")
    timeline = _timeline(dates * DAY + DAY // 2, places, seconds=round(step * DAY))
    return Calendar(places, name, step * (1 + _LEEWAY / 3), timeline=timeline)


def _with_strays(dates: np.ndarray) -> Calendar | None:
    """If all but a few are on one day of the week or month, those join the date before them."""
    for phases in (dates - first_days(_months(dates)), weekday(dates)):
        is_usual = phases == np.bincount(phases).argmax()
        if _MOSTLY <= is_usual.mean() < 1:
            calendar = _monthly(dates[is_usual]) or _even(dates[is_usual])
            return calendar._replace(places=calendar.places[np.maximum(is_usual.cumsum() - 1, 0)])
    return None


def _even(dates: np.ndarray) -> Calendar:
    step = _common_step(dates, [7, 1])
    calendar = _without_closures(dates * DAY, step * DAY)
    return calendar._replace(period=_period_name(step, _DAYS_IN, "day"), step=step)


def _without_closures(stamps: np.ndarray, step: int) -> Calendar:
    """Each stamp's place, passing over the hours and weekdays that never have one."""
    places = (stamps - stamps[0]) // step
    if DAY % step or places[-1] > min(MOST_ROWS, 100 * len(stamps)):
        return Calendar(places, timeline=_timeline(stamps, places, seconds=step))
    grid = stamps[0] + step * np.arange(places[-1] + 1)
    weekdays = weekday(grid // DAY)
    is_open = np.ones(len(grid), bool)
    for phases in (grid % DAY, weekdays):
        is_unused = is_open & ~np.isin(phases, phases[places])
        if len(np.unique(grid[is_unused] // DAY)) < 2:
            continue
        slots = int(is_open.sum())
        left = int((is_open & ~is_unused).sum())
        choices = _log_choose(len(np.unique(phases)), len(np.unique(phases[is_unused])))
        evidence = _log_choose(slots, len(stamps)) - _log_choose(left, len(stamps)) - choices
        if len(stamps) >= _MOSTLY * left > 7 or evidence > math.log(_CLOSING_ODDS):
            is_open &= ~is_unused
    closed_weekdays = tuple(np.setdiff1d(weekdays, weekdays[is_open]).tolist())
    places = is_open.cumsum()[places] - 1
    week = np.arange(stamps[0] % step, WEEK, step)
    is_slot = np.isin(week % DAY, grid[is_open] % DAY) & ~np.isin(
        weekday(week // DAY), closed_weekdays
    )
    slots = () if is_open.all() else tuple(week[is_slot].tolist())
    timeline = _timeline(stamps, places, seconds=step, open_slots=slots)
    return Calendar(places, closed_weekdays=closed_weekdays, timeline=timeline)


def _log_choose(count: int, chosen: int) -> float:
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)


def _is_cut(end: np.ndarray, outwards: np.ndarray, calendar: Calendar, period: str) -> bool:
    """Whether the period of the first or last date should have had further dates beyond it."""
    beyond = end + outwards
    beyond = beyond[_period_numbers(beyond, period) == _period_numbers(end, period)]
    if calendar.by_month:
        lacking = len(np.setdiff1d(_months(beyond), _months(end))) // calendar.step
    else:
        lacking = (~np.isin(weekday(beyond), calendar.closed_weekdays)).sum() // calendar.step
    return (1 - len(calendar.places) / calendar.periods) ** lacking < _CUT_SHORT


def _has_part_days(seconds: np.ndarray) -> tuple[bool, bool]:
    """Whether most other days had begun well before the first stamp, or went on after the last."""
    days, clock = np.divmod(np.unique(seconds), DAY)
    day_of_stamp = np.unique(days, return_inverse=True)[1]
    earlier = np.bincount(day_of_stamp, clock < clock[0])
    later = np.bincount(day_of_stamp, clock > clock[-1])
    starts_late = bool(np.median(earlier) >= _SURELY_SOME_STAMPS)
    return starts_late, bool(np.median(later) >= _SURELY_SOME_STAMPS)
