"""The process that runs a plain-Python simulator. It is a script, and loads no JAX.

Pickled messages come on stdin and leave on stdout. After the function has come, each run is a
seed, rows and any decision, answered by outputs or a failure and by how many values of each column
a stream took, or first by requests for further rows or for something of the draw.
"""

import contextlib
import functools
import importlib
import os
import pickle
import random
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_STANDARD = sysconfig.get_path("stdlib")
_OURS = str(Path(__file__).parents[2])
_LIBRARY = re.compile(
    rf"(site|dist)-packages|^<frozen|^({re.escape(_STANDARD)}|{re.escape(_OURS)})[/\\]"
)
_MOST_CALLS = 4
_SHOWN_ERRORS: set[type] = set()


def _described(error: BaseException) -> str:
    """The error, with the calls in the user's own files that led to it, innermost first."""
    while type(error.__cause__) is type(error):
        error = error.__cause__ or error  # SimPy raises a copy of a process's error
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    users = [frame for frame in frames if not _LIBRARY.search(frame.filename)] or frames
    calls = [f"{f.filename}, line {f.lineno}, in {f.name}" for f in users[::-1][:_MOST_CALLS]]
    where = f" at {', called from '.join(calls)}" if calls else ""
    return f"it raised {type(error).__name__}{where}: {error}"


@functools.cache
def _seeders() -> list[Callable[[int], None]]:
    """Ciw has a generator of its own, and a simulator may import it only once it is running."""
    seeders: list[Callable[[int], None]] = [random.seed, np.random.seed]
    with contextlib.suppress(ImportError, AttributeError):
        seeders.append(importlib.import_module("ciw").seed)
    return seeders


def run_once(
    function: Callable[..., Any], seed: int, inputs: Any, *decision: Any
) -> dict[str, float] | str:
    # In a new process, the path leads to the package only once the first message has set it.
    from jaxinput.notes import Setting
    from jaxinput.simulation.outputs import OutputError, named_outputs

    # Code that uses the global generators is then repeatable too.
    for seeder in _seeders():
        seeder(seed)
    try:
        outputs = named_outputs(function(seed, inputs, *decision))
        return {name: float(value) for name, value in outputs.items()}
    except OutputError as error:
        return f"it returned {error}"
    except (Exception, SystemExit) as error:
        if type(error) not in _SHOWN_ERRORS:
            _SHOWN_ERRORS.add(type(error))
            traceback.print_exception(error)
        is_by_name = isinstance(error, IndexError) and str(error).startswith("only integers")
        if is_by_name and isinstance(inputs, np.ndarray):
            return _described(error) + ". To take inputs by name, give " + Setting("stream", True)
        return _described(error)


def main() -> None:
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    # What the simulator prints or reads must not mix with the messages.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def ask(reply: Any) -> Any:
        sys.stdout.flush()
        pickle.dump(reply, replies)
        replies.flush()
        try:
            return pickle.load(requests)
        except EOFError:
            os._exit(0)

    sys.path[:], packed, names, labels, duration, streamed = pickle.load(requests)
    from jaxinput.simulation.external.stream import Cursors, Stream

    try:
        function = pickle.loads(packed)
        outcome = None
    except Exception as error:
        ask(_described(error))
        return
    _seeders()  # before any run's time-out begins
    while True:
        seed, rows, decision = ask(outcome)
        cursors = Cursors(names, labels, rows, ask)
        outcome = run_once(
            function, seed, Stream(cursors, duration) if streamed else rows, *decision
        )
        outcome = outcome, cursors.taken if streamed else ()


if __name__ == "__main__":
    main()
