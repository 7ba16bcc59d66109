"""The interface that every interval method shares."""

import abc
import enum
import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from jaxinput.analysis.experiment import Experiment, Tally
from jaxinput.analysis.intervals import Interval
from jaxinput.analysis.sample_size import effective_rows
from jaxinput.analysis.share_table import Shares
from jaxinput.errors import check_count
from jaxinput.notes import Note
from jaxinput.runtime.method_names import INTERVAL_METHODS, named_method

# A sample quantile is nearly unbiased once this many runs lie beyond it.
_TAIL_RUNS = 10


class Estimand(enum.Enum):
    """What an interval is for."""

    TRUTH = enum.auto()
    POSTERIOR_MEAN = enum.auto()
    FITTED_MODEL = enum.auto()


class Effort(NamedTuple):
    models: int
    """How many are usually run at once."""
    replications: int
    """The most that one of them is given at once."""


class Regressed(NamedTuple):
    """What a regression gives from the interval's own runs. Other methods need further ones."""

    plug_in_interval: Interval
    shares: Shares
    rows: float
    rows_share: float | None
    rests_on: str
    levels: np.ndarray
    residuals: np.ndarray
    """By draw, what the summaries explain; and what they leave, or NaN if it was not run."""


class Finding(NamedTuple):
    means: np.ndarray
    """The output under each draw, which is NaN where it is not known."""
    interval: Interval
    input_variance: float
    noise_variance: float
    notes: tuple[Note, ...] = ()
    """Each continues a sentence that begins with the output's name."""
    possible: np.ndarray | None = None
    """A sample of the output's true value, where the means would understate its spread."""
    regressed: Regressed | None = None
    is_bound: bool = False
    """Whether the interval was widened for an event that the data never show."""


class Analysis(NamedTuple):
    """What a method made of its runs."""

    experiment: Experiment
    tally: Tally
    replications: int
    findings: dict[str, Finding]
    notes: list[Note]
    expected: Callable[[], np.ndarray] | None = None
    """Gives the summaries' expected values under every model, if the method keeps them."""
    extended: "Callable[[int], Analysis] | None" = None
    """Gives it again with so many more runs, if the method can."""


class IntervalMethod(abc.ABC):
    """Plans runs, and turns their records into intervals. It never knows which runner made them."""

    estimand: ClassVar[Estimand] = Estimand.TRUTH
    least_replications: ClassVar[int] = 2

    @property
    def name(self) -> str:
        path = f"{type(self).__module__}:{type(self).__name__}"
        return next((n for n, own in INTERVAL_METHODS.items() if own == path), type(self).__name__)

    def analyse(self, experiment: Experiment) -> Analysis:
        if (given := experiment.replications) is not None:
            given = check_count("replications", given, self.fewest_runs(experiment.quantile))
        experiment = replace(experiment, replications=given)
        effort = self.plan(experiment)
        return self.run(experiment.sized(*effort), effort)

    def fewest_runs(self, quantile: float | None) -> int:
        """Under each draw."""
        return runs_for_quantile(quantile) or self.least_replications

    @abc.abstractmethod
    def plan(self, experiment: Experiment) -> Effort: ...

    @abc.abstractmethod
    def run(self, experiment: Experiment, effort: Effort) -> Analysis: ...


def interval_method(choice: str | IntervalMethod, what: str = "method") -> IntervalMethod:
    return named_method(what, choice, INTERVAL_METHODS, IntervalMethod)


def runs_for_quantile(quantile: float | None) -> int:
    return 0 if quantile is None else math.ceil(round(_TAIL_RUNS / min(quantile, 1 - quantile), 6))


def rows_behind(experiment: Experiment, tally: Tally, name: str) -> float:
    record = tally.first
    return effective_rows(
        experiment.sources, record.inputs, record.outputs[name], tally.moments[name]
    )
