"""Which output decides among designs, and how they stand on it once they have been raced."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from jaxinput.analysis.estimate import Runs
from jaxinput.analysis.intervals import Interval, as_interval
from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Setting
from jaxinput.runtime.text import quoted

# Stricter than any usual level, since a design is looked at several times.
_CLEAR_LEVEL = 0.999
_AVERAGES = "(?:(?:mean|average|avg|expected|total|daily|net) )*"
_LESS_IS_BETTER = (
    r"(?:\w+ )*(?:costs?|loss(?:es)?|waits?|(?:wait|waiting|cycle|lead|response) times?|delays?"
    r"|backlog|shortages?|shortfall|stock ?outs?|lost sales|waste|lateness|tardiness|penalty"
    r"|errors?|regret|makespan|time in system|queue length)"
)
_MORE_IS_BETTER = (
    _AVERAGES + r"(?:profits?|revenue|reward|sales|throughput|service level|in stock|availability"
    r"|(?:\w+ )?fill rate)"
)
_TURNS_ROUND = r"\b(?:no|not|non|neg|negative|minus|without|saved|avoided|zero|within|under)\b"


class Goal:
    """The output that decides, which may be known only once a design has run."""

    def __init__(self, direction: str = "minimise", output: str = "") -> None:
        self.sign = 1 if direction == "minimise" else -1
        self.output = output

    def settle(self, outputs: Sequence[str]) -> None:
        """Without a stated goal, it is the only output, if its name says which way is better."""
        if not self.output:
            words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", outputs[0]).lower().strip()
            signs = ((1, _LESS_IS_BETTER), (-1, _MORE_IS_BETTER))
            fitting = [sign for sign, pattern in signs if re.fullmatch(pattern, words)]
            if len(outputs) > 1 or len(fitting) != 1 or re.search(_TURNS_ROUND, words):
                name = outputs[0] if len(outputs) == 1 else None
                raise InputError(
                    f"It is not clear what the best design does to {quoted(outputs)}. Give "
                    + Setting("minimise", name)
                    + " or "
                    + Setting("maximise", name)
                    + "."
                )
            (self.sign,) = fitting
            self.output = outputs[0]
        check_choice("output", self.output, outputs)


class Field(NamedTuple):
    """The designs' runs so far. A loss is the output, with its sign turned if more is better."""

    runs: dict[str, Runs]
    goal: Goal
    losses: dict[str, float]
    handicaps: dict[str, float]
    """What a design's mean loss would gain, had its failed runs been as bad as the worst of any.

    Runs seldom fail at random. Failures that all designs have as often count for nothing.
    """

    @staticmethod
    def of(runs: dict[str, Runs], goal: Goal) -> "Field":
        losses = {
            name: goal.sign * float(each.estimate(goal.output).usable_means.mean())
            for name, each in runs.items()
        }
        tallies = [each.tally for each in runs.values()]
        seen = np.concatenate([goal.sign * t.first.outputs[goal.output].ravel() for t in tallies])
        worst = seen[np.isfinite(seen)].max()
        failed = np.array([tally.failed(goal.output) / tally.runs for tally in tallies])
        handicaps = (failed - failed.min()) * np.maximum(worst - np.array([*losses.values()]), 0)
        return Field(runs, goal, losses, dict(zip(runs, handicaps.tolist(), strict=True)))

    def leader(self, names: Sequence[str]) -> str:
        return min(names, key=lambda name: self.losses[name] + self.handicaps[name])

    def excess(self, design: str, other: str, level: float) -> Interval:
        """The interval for how much greater the design's loss is than the other's."""
        gap = self.runs[design].difference(self.runs[other], self.goal.output, level)
        ends = np.sort(self.goal.sign * np.array(gap.interval))
        return as_interval(ends + np.array([-self.handicaps[other], self.handicaps[design]]))

    def excesses(self, level: float) -> dict[tuple[str, str], Interval]:
        return {pair: self.excess(*pair, level) for pair in itertools.combinations(self.runs, 2)}

    def possible_losses(self, names: Sequence[str]) -> np.ndarray:
        """(designs, samples) of the true losses with their handicaps, up to a common shift."""
        first, *others = (self.runs[name] for name in names)
        if not others:
            return np.zeros((1, 1))
        handicaps = np.array([[self.handicaps[name]] for name in names])
        return self.goal.sign * first.possible_values(others, self.goal.output) + handicaps


def race(runs: dict[str, Runs], goal: Goal) -> Field:
    """Add rounds of runs to the designs that may still be best."""
    running = list(runs)
    while True:
        first, *others = (runs[name] for name in running)
        if not (count := first.next_round(others, goal.output)):
            return Field.of(runs, goal)
        for name in running:
            runs[name] = runs[name].added(count)
            goal.settle(list(runs[name].tally.by_model))
        first, *others = runs.values()
        runs = dict(zip(runs, first.weighed_together(others, goal.output), strict=True))
        field = Field.of(runs, goal)
        leader = field.leader(running)
        running = [
            name
            for name in running
            if name == leader or not field.excess(name, leader, _CLEAR_LEVEL)[0] > 0
        ]


def pair_level(level: float, designs: int) -> float:
    """The best design has one chance to be beaten by each other one, and they share the risk."""
    return 1 - (1 - level) * 2 / (designs - 1) if designs > 3 else level


def luck(losses: np.ndarray, is_contender: np.ndarray) -> np.ndarray:
    """How much of each design's mean loss is the data's luck, from (designs, samples).

    The winner among several that cannot be told apart owes part of its lead to chance. As in James
    and Stein's estimate, the contenders are pulled together, the more so as chance alone could have
    parted them. That keeps their order. Other designs move with those that they err together with.
    Of two designs, the winner's interval covers as it is.
    """
    relative = losses - losses[is_contender].mean(axis=0)
    covariance = np.atleast_2d(np.cov(relative, bias=True))
    variances, axes = np.linalg.eigh(covariance[np.ix_(is_contender, is_contender)])
    is_free = variances > 1e-8 * variances.max()
    if (freedom := int(is_free.sum())) < 2:
        return np.zeros(len(losses))
    leads = relative[is_contender].mean(axis=1)
    whitened = axes[:, is_free] @ (leads @ axes[:, is_free] / variances[is_free])
    half = max(float(leads @ whitened), 1e-3) / 2
    # The posterior mean of the share that is chance, whose logarithm has an even prior.
    below = gammainc(freedom / 2, half)
    share = freedom / 2 / half * gammainc(freedom / 2 + 1, half) / below if below else 1.0
    return share * covariance[:, is_contender] @ whitened


def shares_of_least(losses: np.ndarray) -> list[float]:
    """From (designs, draws). Designs that tie share the draw."""
    least = losses <= losses.min(axis=0) + 1e-9 * np.abs(losses).max()
    return (least / least.sum(axis=0)).mean(axis=1).tolist()


def beaten_by(excesses: Mapping[tuple[str, str], Interval], order: Sequence[str]) -> dict[str, str]:
    """For each design that an interval shows to be worse than another, the first such in order."""
    wins = [(b, a) for (a, b), (low, _) in excesses.items() if low > 0]
    wins += [(a, b) for (a, b), (_, high) in excesses.items() if high < 0]
    wins.sort(key=lambda win: -order.index(win[0]))
    beaten = {loser: winner for winner, loser in wins}
    # Designs that had different runs could beat one another in a ring.
    if len(beaten) == len(order):
        del beaten[order[0]]
    return beaten
