"""The process that runs a plain-Python simulator. It is a script, and loads no JAX.

Pickled messages come on stdin and leave on stdout. After the function has come, each run is a
seed and rows, answered by outputs or a failure and by how many values of each column a stream
took, or first by requests for further rows or for something of the draw.
"""

import os
import pickle
import random
import sys
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np


def as_outputs(returned: Any) -> dict[str, float] | str:
    # Only now does the path lead to the package.
    from jaxinput.outputs import OutputError, named_outputs

    try:
        return {name: float(value) for name, value in named_outputs(returned).items()}
    except OutputError as error:
        return f"it returned {error}"


def described(error: BaseException) -> str:
    """The error, with the last line of the user's own file that led to it."""
    while type(error.__cause__) is type(error):
        error = error.__cause__ or error  # SimPy raises a copy of a process's error
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    return f"it raised {type(error).__name__}{where}: {error}"


def run_once(function: Callable[[int, Any], Any], seed: int, inputs: Any) -> dict[str, float] | str:
    # Code that uses the global generators is then repeatable too.
    random.seed(seed)
    np.random.seed(seed)
    try:
        return as_outputs(function(seed, inputs))
    except (Exception, SystemExit) as error:
        is_by_name = isinstance(error, IndexError) and str(error).startswith("only integers")
        hint = ". To take inputs by name, give `stream=True`"
        return described(error) + hint * (is_by_name and isinstance(inputs, np.ndarray))


def main() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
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
    from jaxinput.stream.cursors import Cursors
    from jaxinput.stream.inputs import Stream

    try:
        function, outcome = pickle.loads(packed), None
    except Exception as error:
        ask(described(error))
        return
    while True:
        seed, rows = ask(outcome)
        cursors = Cursors(names, labels, rows, ask)
        outcome = run_once(function, seed, Stream(cursors, duration) if streamed else rows)
        outcome = outcome, cursors.taken if streamed else None


if __name__ == "__main__":
    main()
