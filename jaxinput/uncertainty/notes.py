"""Notes on how well an experiment's outputs support their intervals."""

import math
from collections.abc import Sequence

import numpy as np

from jaxinput.errors import InputError
from jaxinput.text import counted, listing, quoted
from jaxinput.uncertainty.experiment import Experiment, Failure, Summary
from jaxinput.uncertainty.moments import Moments

# Fewer draws than this beyond an end of the interval leave that end loose.
_TAIL_DRAWS = 5
_MOST_REASONS = 5


def failure_notes(summary: Summary, runs: int) -> list[str]:
    """Count the replications that are not finite, and refuse an output with too few that are."""
    notes = []
    for name, moments in summary.items():
        failed, draws = runs - moments.count_finite.sum(), len(moments.mean)
        said = (
            f"The simulator failed or gave NaN or an infinity for {name!r} in {failed:,} of "
            f"{runs:,} runs"
        )
        if runs - failed < 2 or len(moments.usable_means) < min(draws, 2):
            raise InputError(f"{said}. Look for a division by zero, or a root or log below zero.")
        if failed:
            lost = draws - len(moments.usable_means)
            notes.append(
                said
                + (f", and in every run of {lost:,} draws" if lost else "")
                + ". They are left out, which biases the result if they fail for a reason."
            )
    return notes


def precision_notes(
    summary: Summary, level: float, method: str, draws: int | None = None
) -> list[str]:
    notes = []
    flat = [n for n, m in summary.items() if not m.squares.any() and np.ptp(m.usable_means) == 0]
    if flat:
        notes.append(
            f"Every run gave the same value of {quoted(flat)}, so the interval has no width. That "
            "is no proof of certainty: an event that the data never show cannot be simulated."
        )
    if method == "plug-in":
        return [
            *notes,
            "The plug-in interval shows simulation noise only: it takes the inputs as exact.",
        ]
    if method == "posterior-mean":
        return [
            *notes,
            "This interval is for the mean over the posterior, and shrinks to a point as draws "
            "are added. It does not say where the true value lies; the default method does.",
        ]
    if method != "metamodel":
        notes += noise_notes(summary, method)
    draws = draws or len(next(iter(summary.values())).mean)
    if draws < (needed := math.ceil(round(2 * _TAIL_DRAWS / (1 - level), 6))):
        notes.append(
            f"{draws:,} draws place the ends of a {level * 100:g}% interval only loosely. Use at "
            f"least {needed:,}."
        )
    return notes


def noise_notes(summary: Summary, method: str) -> list[str]:
    def is_lost(moments: Moments) -> bool:
        """Whether the input variance is within two standard errors of 0."""
        means = moments.usable_means
        return means.var(ddof=1) - moments.noise < 2 * moments.noise * math.sqrt(4 / len(means))

    remedy = "Allow more replications, a larger budget or a longer horizon."
    too_wide = method in ("direct", "two-level")
    noisy = [n for n, m in summary.items() if m.noise > m.usable_means.var(ddof=1) / 2]
    lost, notes = [name for name in noisy if is_lost(summary[name])], []
    if lost:
        floored = "The input variance is floored above 0, and the interval may be far off."
        effect = "The interval is mostly noise." if too_wide else floored
        notes.append(
            "The runs are too short or too few to tell input uncertainty from simulation noise "
            f"in {quoted(lost)}. {effect} {remedy}"
        )
    # Sequential allocation has spent its later runs on this very fault.
    if (rough := [name for name in noisy if name not in lost]) and method != "sequential":
        notes.append(
            f"Simulation noise outweighs the input uncertainty in {quoted(rough)}, so the interval "
            f"is {'too wide' if too_wide else 'rough'}. {remedy}"
        )
    return notes


def outside_notes(experiment: Experiment, under_draws: int) -> list[str]:
    """Why runs outside JAX failed. The first ``under_draws`` failures are the interval's own."""
    failures, notes = experiment.failures, list(dict.fromkeys(experiment.notes))
    if others := failures[under_draws:]:
        notes.append(
            f"{counted(len(others), 'run')} of the fitted model failed, and the plug-in interval "
            f"leaves them out. In the first, {others[0].reason.rstrip('.')}."
        )
    return [*reason_notes(failures[:under_draws]), *notes]


def reason_notes(failures: Sequence[Failure]) -> list[str]:
    by_reason: dict[str, list[Failure]] = {}
    for failure in failures:
        by_reason.setdefault(failure.reason.rstrip("."), []).append(failure)
    notes = []
    for reason, alike in list(by_reason.items())[:_MOST_REASONS]:
        draws = [str(draw) for draw in sorted({failure.draw for failure in alike})]
        where = f"draw{'s' * (len(draws) > 1)} {listing(draws)}"
        notes.append(f"{counted(len(alike), 'run')} failed, in {where}: {reason}.")
    if len(by_reason) > _MOST_REASONS:
        notes.append("Other runs failed in other ways. The result's failures list them all.")
    return notes
