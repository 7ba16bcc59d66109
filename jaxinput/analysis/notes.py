"""Notes on how well an experiment's outputs support their intervals."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from jaxinput.analysis.failed_runs import DROP, could_move, meaning_of_failure, refusal
from jaxinput.analysis.intervals import Interval, span
from jaxinput.analysis.methods.base import Analysis
from jaxinput.analysis.moments import RunMoments
from jaxinput.notes import INTERRUPTED, Note, as_note, info, warning
from jaxinput.runtime.text import counted, listing, printable, quoted
from jaxinput.simulation.outputs import vectors
from jaxinput.simulation.runners.plans import Failure

_MOST_REASONS = 5


def failure_notes(analysis: Analysis) -> Iterator[Note]:
    """On the runs that were left out. If they could move the answer, that needs the user's word."""
    experiment = analysis.experiment
    tally = analysis.tally
    first = (tally.both or tally).first
    # A run may lack one element of a vector, as when an hour has no arrivals, and yet not fail.
    elements = {
        name: own.values() for own in vectors(tally.moments).values() for name in own.values()
    }
    for name, finding in analysis.findings.items():
        if not (left_out := tally.failed(name)):
            continue
        failed = min(map(tally.failed, elements.get(name, [name])))
        text = f"In {left_out:,} of {tally.runs:,} runs {name!r} had no value. They are left out"
        runs = first.outputs[name]
        if not could_move(failed / tally.runs, runs, finding.interval, experiment.level):
            yield info("failed-runs", f"{text}.", output=name, runs=left_out)
        elif meaning_of_failure(experiment.on_failure, name) == DROP:
            text += ", as you asked, which biases the result if they fail for a reason."
            yield warning("failed-runs", text, output=name, runs=left_out)
        else:
            raise refusal(name, failed, tally.runs, tally.failures)
    yield from _reason_notes(tally.failures)


def noise_notes(outputs: Mapping[str, RunMoments], keeps_noise: bool) -> Iterator[Note]:
    def is_lost(moments: RunMoments) -> bool:
        """Whether the input variance is within two standard errors of 0."""
        means = moments.usable_means
        error = moments.noise * math.sqrt(4 / len(means))
        return means.var(ddof=1) - moments.noise < min(2 * error, moments.noise)

    remedy = "Allow more replications, a larger budget or a longer horizon."
    if lost := [name for name, moments in outputs.items() if is_lost(moments)]:
        floored = "The input variance is floored above 0, and the interval may be far off."
        said = (
            "The runs are too short or too few to tell input uncertainty from simulation noise "
            f"in {quoted(lost)}. {'The interval is mostly noise.' if keeps_noise else floored}"
        )
        yield warning("lost-in-noise", f"{said} {remedy}", outputs=lost)


def one_a_vector(notes: Sequence[str], outputs: Iterable[str]) -> Iterator[Note]:
    """Of like notes on a vector's elements, the one that asks for most stands for them all."""
    owners = {element: name for name, own in vectors(outputs).items() for element in own.values()}
    alike: dict[Any, list[Note]] = {}
    for note in map(as_note, notes):
        owner = owners.get(note.facts.get("output", ""))
        alike.setdefault((owner, note.code) if owner else note, []).append(note)
    for group in alike.values():
        first = max(group, key=lambda note: note.facts.get("needed", note.facts.get("runs", 0)))
        if others := [note.facts["output"] for note in group if note != first]:
            said = f"{first} The like holds for {quoted(others)}."
            first = first.reworded(said, outputs=[note.facts["output"] for note in group])
        yield first


def interruption(runs: int) -> Note:
    return warning(
        INTERRUPTED, f"Interrupted after {runs:,} runs. The result rests on those.", runs=runs
    )


def so_far(name: str, interval: Interval) -> str:
    return f"So far, {printable(name)}: {span(interval)}"


def _reason_notes(failures: Sequence[Failure]) -> Iterator[Note]:
    by_reason: dict[str, list[Failure]] = {}
    for failure in failures:
        by_reason.setdefault(failure.reason.rstrip("."), []).append(failure)
    for reason, alike in list(by_reason.items())[:_MOST_REASONS]:
        draws = [str(draw) for draw in sorted({failure.draw for failure in alike})]
        where = f"draw{'s' * (len(draws) > 1)} {listing(draws)}"
        said = f"{counted(len(alike), 'run')} failed, in {where}: {reason}."
        yield info("failure-reason", said, runs=len(alike))
    if len(by_reason) > _MOST_REASONS:
        said = "Other runs failed in other ways. The result's failures list them all."
        yield info("failure-reason", said)
