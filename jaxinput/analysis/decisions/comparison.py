"""What ``compare`` found, and how it reads."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxinput.analysis.intervals import Interval, span
from jaxinput.analysis.result import Result, effort, mark, observed_cell
from jaxinput.notes import Note
from jaxinput.runtime.text import Block, Summarised, listing, rounded

_MOST_PAIRS = 10


class Difference(NamedTuple):
    estimate: float
    interval: Interval


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Summarised):
    """What ``ji.compare`` found: how some designs stand to one another on one output.

    Attributes:
        designs: Each design's ``Result``, by name.
        output: The output that decides.
        goal: ``"minimise"`` or ``"maximise"``.
        level: The probability that an interval should hold.
        differences: For each pair of names in the order given, the ``estimate`` and ``interval``
            of the first design's output less the second's.
        probability_best: The share of the draws in which each design is best, once simulation
            noise is taken out.
        contenders: The designs that no difference's interval shows to be beaten, likeliest first.
            With more than three designs those intervals are widened by Bonferroni's rule, so that
            the set holds the best with a probability of at least ``level``.
        notes: What to know before relying on the comparison, with warnings first.
    """

    designs: dict[str, Result]
    output: str
    goal: str
    level: float
    differences: dict[tuple[str, str], Difference]
    probability_best: dict[str, float]
    contenders: tuple[str, ...]
    notes: tuple[Note, ...]

    @property
    def best(self) -> str:
        """The design with the best estimate."""
        choose = min if self.goal == "minimise" else max
        return choose(self.designs, key=lambda name: self.designs[name][self.output].estimate)

    def _summary(self) -> list[Block]:
        return comparison_blocks(self)


def comparison_blocks(comparison: Comparison) -> list[Block]:
    heading = f"{comparison.level * 100:g}% interval"

    def cells(estimate: float, interval: Interval, *rough: tuple[bool, bool]) -> tuple[str, str]:
        return rounded(estimate, interval[1] - interval[0]), span(interval, *rough)

    designs = [("Design", comparison.output, heading, "Chance of being best")]
    for name, result in comparison.designs.items():
        output = result[comparison.output]
        chance = comparison.probability_best[name]
        figures = cells(output.estimate, output.interval, output.rough_ends)
        designs.append((name, *figures, f"{chance:.0%}"))
    overloads = [result.overload or 0 for result in comparison.designs.values()]
    if any(overloads):
        column = ["Chance of overload", *(f"{chance:.1%}" for chance in overloads)]
        designs = [(*row, cell) for row, cell in zip(designs, column, strict=True)]
    pairs = comparison.differences
    if len(pairs) > _MOST_PAIRS:
        pairs = {pair: difference for pair, difference in pairs.items() if comparison.best in pair}
    differences = [("Difference", comparison.output, heading)]
    differences += [(f"{a} − {b}", *cells(*difference)) for (a, b), difference in pairs.items()]
    best = comparison.designs[comparison.best]
    each = effort(best).replace("From", "Each design is from", 1)
    each += f" It rests on {best[comparison.output].rests_on}."
    if observed := observed_cell(best[comparison.output]):
        each += f" The log itself shows {observed}."
    marks = dict.fromkeys(text for result in comparison.designs.values() for text in mark(result))
    return [*marks, verdict(comparison), designs, differences, each]


def verdict(comparison: Comparison) -> str:
    goal = f"{'least' if comparison.goal == 'minimise' else 'most'} {comparison.output}"
    if len(comparison.contenders) == 1:
        return f"{comparison.contenders[0]} gives the {goal}, and the data rule out the others."
    return (
        f"{comparison.best} is expected to give the {goal}, but the data cannot decide between "
        f"{listing(comparison.contenders)}."
    )


def in_words(comparison: Comparison) -> str:
    """The verdict, and how each other design stands to the best."""
    best = comparison.best
    sentences = [verdict(comparison)]
    for (first, second), (estimate, (low, high)) in comparison.differences.items():
        if best in (first, second) and len(sentences) <= _MOST_PAIRS:
            other = second if first == best else first
            if first == best:
                estimate, low, high = -estimate, -high, -low
            sentences.append(
                f"With {other}, {comparison.output} differs by {rounded(estimate, high - low)} "
                f"({span((low, high))}), and the chance of being best is "
                f"{comparison.probability_best[other]:.0%}."
            )
    return " ".join(sentences)
