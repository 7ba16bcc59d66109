"""Compare designs on many runs: every draw gets the same replications under each."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from jaxinput.analysis.decisions.comparison import Difference
from jaxinput.analysis.decisions.contest import Contest, Goal, Pair, shares_of_least
from jaxinput.analysis.experiment import Experiment, Tally
from jaxinput.analysis.intervals import as_interval, shrinkage_interval
from jaxinput.analysis.methods.even import (
    MOST_KEPT_REPLICATIONS,
    first_round,
    noise_over_target,
    replicate,
)
from jaxinput.analysis.methods.shrinkage import Shrinkage
from jaxinput.analysis.moments import RunMoments
from jaxinput.analysis.notes import noise_notes
from jaxinput.analysis.sample_size import effective_rows
from jaxinput.errors import InputError
from jaxinput.simulation.runners.plans import under_draws

Tallies = dict[str, Tally]
"""By design."""
_TOO_FEW = "Too few runs worked for every design at once. Mend the failing ones."


def by_replication(experiments: dict[str, Experiment], goal: Goal) -> Contest:
    """Add replications to the designs that may be best, until close ones can be told apart too."""
    one = next(iter(experiments.values()))
    running = list(experiments)
    most = one.replications or min(
        one.affordable_replications(2, len(running)), MOST_KEPT_REPLICATIONS
    )
    sized = {
        n: replace(each, keeps_runs=True).sized(one.draws, most) for n, each in experiments.items()
    }
    one = sized[running[0]]

    def run(numbers: range, before: Tallies) -> Tallies:
        plan = under_draws(np.arange(one.draws), numbers)
        tallies = dict(before)
        for name in running:
            tallies[name] = sized[name].run(plan, before.get(name))
            goal.settle(list(tallies[name].moments))
        return _on_one_model(one, tallies, goal.output)

    def excess(tallies: Tallies) -> float:
        own = {name: tallies[name].moments[goal.output] for name in running}
        if min(len(each.usable_means) for each in own.values()) > 1:
            estimates = {name: each.usable_means.mean() for name, each in own.items()}
            running[:] = goal.unbeaten(estimates, partial(_difference, one, tallies, goal.output))
        close = filter(_is_unsettled, _gaps({n: tallies[n] for n in running}, goal.output).values())
        judged = *close, *(own[name] for name in running)
        return max(noise_over_target(each, Shrinkage.noise_target) for each in judged)

    first = first_round(one, 2, most)
    tallies, _ = replicate(one, run, excess, run(first, {}), range(first.stop, most))
    analyses = {name: Shrinkage().estimate(sized[name], tally) for name, tally in tallies.items()}
    longest = max(tally.runs for tally in tallies.values())
    kept = {name: own.kept[goal.output] for name, own in tallies.items() if own.runs == longest}
    chances = _chances_of_least(goal.sign * np.stack(list(kept.values()), dtype=float))
    gaps = _gaps({name: tallies[name] for name in kept}, goal.output)
    unsettled = {f"{a} − {b}": gap for (a, b), gap in gaps.items() if _is_unsettled(gap)}
    return Contest(
        analyses,
        partial(_difference, one, tallies, goal.output),
        dict.fromkeys(tallies, 0.0) | dict(zip(kept, chances.tolist(), strict=True)),
        list(noise_notes(unsettled, keeps_noise=False)),
    )


def _difference(
    experiment: Experiment, tallies: Tallies, output: str, pair: Pair, level: float
) -> Difference:
    (first, second) = (tallies[name].first for name in pair)
    moments = _gap(tallies, output, pair)
    if len(means := moments.usable_means) < 2:
        raise InputError(_TOO_FEW)
    runs = first.outputs[output] - second.outputs[output]
    rows = effective_rows(experiment.sources, first.inputs, runs, moments)
    ends = shrinkage_interval(means, moments.noises, level, rows)
    return Difference(float(means.mean()), as_interval(ends))


def _on_one_model(experiment: Experiment, tallies: Tallies, output: str) -> Tallies:
    """Designs are compared draw by draw, so all take the rows as far as any, or any gap, needs."""
    if experiment.rivalry is None:
        return tallies
    pairs = {name: tally.both or tally for name, tally in tallies.items()}
    judged = [*_gaps(pairs, output).values(), *(own.moments[output] for own in pairs.values())]
    share = experiment.rivalry.share(judged, experiment.runner.horizon)
    return {n: tally.picking({**tally.rows_shares, output: share}) for n, tally in tallies.items()}


def _gaps(tallies: Tallies, output: str) -> dict[Pair, RunMoments]:
    return {pair: _gap(tallies, output, pair) for pair in itertools.combinations(tallies, 2)}


def _gap(tallies: Tallies, output: str, pair: Pair) -> RunMoments:
    """Over the replications that both designs had."""
    first, second = (tallies[name].kept[output] for name in pair)
    with np.errstate(invalid="ignore"):
        return RunMoments.of(first[:, : second.shape[1]] - second[:, : first.shape[1]])


def _is_unsettled(gaps: RunMoments) -> bool:
    """A difference that dwarfs its noise needs no more runs, even if the inputs do not move it."""
    return gaps.noise > (gaps.mean.mean() / 50) ** 2


def _chances_of_least(losses: np.ndarray) -> np.ndarray:
    """From (designs, draws, replications), after shrinking the noise out of every direction."""
    if len(losses) == 1:
        return np.ones(1)
    losses = np.where(np.isfinite(losses).all(axis=0), losses, np.nan)
    counts = np.isfinite(losses[0]).sum(axis=1)
    if (counts > 1).sum() < 2:
        raise InputError(_TOO_FEW)
    losses = losses[:, counts > 0]
    counts = counts[counts > 0]
    means = np.nanmean(losses, axis=2)
    within = np.nan_to_num(losses - means[..., None]).reshape(len(losses), -1)
    noise = within @ within.T / (counts - 1).sum() * (1 / counts).mean()

    centre = means.mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(np.cov(means))
    moving = spreads > 1e-14 * spreads.max()
    whiten = axes[:, moving] / np.sqrt(spreads[moving])
    noisy, turned = np.linalg.eigh(whiten.T @ noise @ whiten)
    noisy = np.maximum(noisy, 0)
    kept = np.sqrt(np.minimum(np.maximum(1 - noisy, noisy * (4 / len(counts)) ** 0.5), 1))
    back = axes[:, moving] * np.sqrt(spreads[moving]) @ turned
    shrunk = centre + (back * kept) @ (whiten @ turned).T @ (means - centre)
    return shares_of_least(shrunk)
