"""A progress bar on stderr that appears only when the work turns out to be long."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress, TextColumn

from jaxinput.runtime.cores import is_one_of_many

Item = TypeVar("Item")

QUIET_SECONDS = 1.5
# At most this share of the time goes to computing the text beside the bar.
_SHARE_OF_TIME = 0.05
_STATUS = ContextVar[Callable[[], str]]("status", default=str)


@contextmanager
def saying(so_far: Callable[[], str]) -> Iterator[None]:
    """Show this text beside any bar within the block that has none of its own."""
    token = _STATUS.set(so_far)
    try:
        yield
    finally:
        _STATUS.reset(token)


def with_progress(
    items: Iterable[Item], total: int, description: str, so_far: Callable[[], str] = str
) -> Iterator[Item]:
    """Yield the items, counting them on a terminal, with the time left and what ``so_far`` says."""
    if is_one_of_many():
        yield from items
        return
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), TextColumn("{task.fields[status]}", markup=False)
    # By default the pace is that of the last 30 s, in which a costly simulator may end no run.
    bar = Progress(
        *columns, console=console, transient=True, redirect_stdout=False, speed_estimate_period=1e6
    )
    task = bar.add_task(description, total=total, status="")
    show_at = time.monotonic() + QUIET_SECONDS
    try:
        for item in items:
            bar.advance(task)
            if console.is_terminal and (now := time.monotonic()) >= show_at:
                bar.update(task, status=so_far() or _STATUS.get()())
                bar.start()
                show_at = now + max(QUIET_SECONDS, (time.monotonic() - now) / _SHARE_OF_TIME)
            yield item
    finally:
        if bar.live.is_started:
            bar.stop()
