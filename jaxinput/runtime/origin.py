"""What is known of the data behind a model, for the stages that come after fitting."""

from collections.abc import Iterable
from dataclasses import dataclass

from jaxinput.runtime.log_records import Cases, Customers, Staff
from jaxinput.runtime.timeline import Timeline


@dataclass(frozen=True)
class Origin:
    """Facts that are found in reading and fitting. A model that was specified has the defaults."""

    time_unit: str | None = None
    """The unit of the times, if the data are a log of events or of a process."""
    activities: tuple[str, ...] = ()
    """The activities of a process log."""
    most_busy: tuple[int, ...] = ()
    """For each activity, the most instances that the log shows under way at once."""
    has_patience: bool = False
    """Whether the column of patience was learnt from a log's waits."""
    set_aside: tuple[str, ...] = ()
    """The columns that the reader did not take as inputs."""
    is_sorted: bool = False
    """Whether the rows were sorted by their values, so that their order is not that of time."""
    days_left_out: int = 0
    """The days of a log that had no arrivals, and were taken as closed or not recorded."""
    customers: Customers | None = None
    cases: Cases | None = None
    staff: Staff | None = None
    """These three are of a log, and are None where several were combined."""
    timeline: Timeline | None = None
    """The dates of a history's rows."""

    @staticmethod
    def combined(origins: Iterable["Origin"]) -> "Origin":
        """The origin of several data sets together. The last log among them gives the unit."""
        origins = list(origins)
        units = [origin.time_unit for origin in origins if origin.time_unit]
        logs = [origin for origin in origins if origin.customers is not None]
        log = logs[0] if len(logs) == 1 else Origin()
        timelines = [origin.timeline for origin in origins if origin.timeline]
        have_one_future = len({timeline.coming(2).tobytes() for timeline in timelines}) == 1
        return Origin(
            time_unit=units[-1] if units else None,
            activities=tuple(name for origin in origins for name in origin.activities),
            most_busy=tuple(count for origin in origins for count in origin.most_busy),
            has_patience=any(origin.has_patience for origin in origins),
            set_aside=tuple(name for origin in origins for name in origin.set_aside),
            is_sorted=any(origin.is_sorted for origin in origins),
            days_left_out=sum(origin.days_left_out for origin in origins),
            customers=log.customers,
            cases=log.cases,
            staff=log.staff,
            timeline=timelines[0] if have_one_future else None,
        )
