"""The one rule for a run that gives no number.

Runs seldom fail at random: it is the busiest that overflow or time out. So they are left out only
while they are too few to move the answer, unless the user has said what a failure means.
"""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxinput.analysis.intervals import Interval
from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Note, Setting, info
from jaxinput.runtime.text import counted, listing
from jaxinput.simulation.outputs import wholes
from jaxinput.simulation.runners.base import Record
from jaxinput.simulation.runners.plans import Failure

Meaning = float | str
OnFailure = Meaning | Mapping[str, Meaning] | None
"""The value that a failed run counts as, or that it is left out: for all outputs, or by name."""

DROP = "drop"
# Failed runs may be this share of those beyond one end of the interval, and move the estimate by
# this share of its width.
_SHARE_OF_A_TAIL = 0.4
_SHARE_OF_THE_WIDTH = 0.1
_MOST_REASONS = 5


def check_on_failure(on_failure: OnFailure) -> None:
    if on_failure is None:
        return
    for meaning in on_failure.values() if isinstance(on_failure, Mapping) else [on_failure]:
        if not (isinstance(meaning, numbers.Real) and math.isfinite(meaning)) and meaning != DROP:
            raise InputError(
                Setting("on_failure") + ' takes the number that a failed run counts as, or "drop" '
                f"to leave it out, or either by output. It cannot take {meaning!r}."
            )


def meaning_of_failure(on_failure: OnFailure, output: str) -> Meaning | None:
    """A vector's name serves for all its elements."""
    if not isinstance(on_failure, Mapping):
        return on_failure
    (vector,) = wholes([output])
    return on_failure.get(output, on_failure.get(vector))


def with_failures_valued(record: Record, on_failure: OnFailure) -> Record:
    if isinstance(on_failure, Mapping) and record.outputs:
        for name in on_failure:
            check_choice("output", name, dict.fromkeys([*record.outputs, *wholes(record.outputs)]))
    outputs = dict(record.outputs)
    for name, runs in record.outputs.items():
        if isinstance(value := meaning_of_failure(on_failure, name), numbers.Real):
            outputs[name] = np.where(np.isfinite(runs), runs, value)
    return record._replace(outputs=outputs)


def could_move(failed_share: float, runs: np.ndarray, interval: Interval, level: float) -> bool:
    """Whether they could, had the failed runs lain as far from the mean as these ``runs`` range."""
    if failed_share > _SHARE_OF_A_TAIL * (1 - level) / 2 + 1e-9:
        return True
    shift = failed_share * np.ptp(runs[np.isfinite(runs)])
    return bool(shift > _SHARE_OF_THE_WIDTH * (interval[1] - interval[0]))


def refusal(output: str, failed: int, runs: int, failures: Sequence[Failure]) -> InputError:
    cause = "Look for a division by zero, or a root or log below zero."
    if failures:
        cause = f"In draw {failures[0].draw}, " + failures[0].sentence
    text = (
        f"The simulator failed or gave NaN or an infinity for {output!r} in {failed:,} of {runs:,} "
        f"runs, which is enough to move the answer. " + cause + " Mend it, or give the value that "
        "such a run counts as with "
        + Setting("on_failure")
        + ". If they fail by mere chance, give "
    )
    return InputError(text + Setting("on_failure", DROP) + ".")


def reason_notes(failures: Sequence[Failure]) -> Iterator[Note]:
    by_reason: dict[str, list[Failure]] = {}
    for failure in failures:
        by_reason.setdefault(failure.sentence, []).append(failure)
    for reason, alike in list(by_reason.items())[:_MOST_REASONS]:
        draws = [str(draw) for draw in sorted({failure.draw for failure in alike})]
        where = f"draws {listing(draws)}" if len(draws) > 1 else f"draw {draws[0]}"
        text = f"{counted(len(alike), 'run')} failed, in {where}: " + reason
        yield info("failure-reason", text, runs=len(alike))
    if len(by_reason) > _MOST_REASONS:
        text = "Other runs failed in other ways. The result's failures list them all."
        yield info("failure-reason", text)
