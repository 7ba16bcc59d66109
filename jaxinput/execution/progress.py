"""A progress bar on stderr that appears only when the work turns out to be long."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

from jaxinput.execution.cores import is_one_of_many

Item = TypeVar("Item")

QUIET_SECONDS = 1.5


def with_progress(items: Iterable[Item], total: int, description: str) -> Iterator[Item]:
    """Yield the items, counting them on a terminal."""
    if is_one_of_many():
        yield from items
        return
    console = Console(stderr=True)
    bar = Progress(console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(description, total=total)
    show_at = time.monotonic() + QUIET_SECONDS
    try:
        for item in items:
            bar.advance(task)
            if console.is_terminal and time.monotonic() >= show_at:
                bar.start()
            yield item
    finally:
        if bar.live.is_started:
            bar.stop()
