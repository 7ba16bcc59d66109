"""The ``jaxinput`` command."""

import contextlib
import functools
import gc
import io
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import typer

from jaxinput.cli.demo import demo
from jaxinput.cli.fit import fit
from jaxinput.cli.intermittent import intermittent
from jaxinput.cli.offline import collect, export
from jaxinput.cli.overwriting import guarding_files
from jaxinput.cli.quantify import quantify
from jaxinput.cli.sample import sample
from jaxinput.cli.staff import staff
from jaxinput.cli.study import study
from jaxinput.cli.wording import with_flags
from jaxinput.errors import InputError
from jaxinput.runtime.text import printable

app = typer.Typer(
    help="From a table of observations to an honest interval for a simulation's answer.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _with_cache(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def cached(**flags: Any) -> None:
        from jaxinput.runtime.cache import cache_if_safe

        with cache_if_safe(lambda said: print(f"Note: {said}", file=sys.stderr)):
            command(**flags)

    return cached


for command in (demo, fit, sample, quantify, staff, export, collect, intermittent, study):
    app.command()(_with_cache(guarding_files(command)))


@contextlib.contextmanager
def _cleaning_up_on_signals() -> Iterator[None]:
    """By default they end Python at once, which would leave simulators' processes running."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [
        number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL
    ]
    for number in numbers:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def main() -> None:
    # A name that the terminal's encoding lacks must not lose the whole result.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _cleaning_up_on_signals():
            app(prog_name="jaxinput")
    except InputError as error:
        print(f"Error: {printable(with_flags(error.message))}", file=sys.stderr)
        sys.exit(2)


def main_in_own_process() -> None:
    """Imports and tracing make millions of lasting objects, which are not worth searching."""
    gc.set_threshold(100_000, 20, 20)
    try:
        main()
    finally:
        gc.freeze()
