"""What was asked for, the runner that can make it, and a running tally of its records."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxinput.errors import check_count, check_probability
from jaxinput.inference.components.base import Source
from jaxinput.inference.posterior import Posterior, sources_of
from jaxinput.notes import Note
from jaxinput.runners.base import Failure, Record, Runner
from jaxinput.runners.compiled import CompiledRunner
from jaxinput.runners.draws import Draws
from jaxinput.runners.hosted import HostRunner
from jaxinput.runners.plans import Plan
from jaxinput.simulators.base import Simulator
from jaxinput.uncertainty.moments import RunMoments

# The default budget, in input values drawn: a few seconds on two cores.
_BUDGET_VALUES = 500_000_000
RECORD_VALUES = 2**24
"""A plan is cut up so that no record holds many more numbers."""


class Tally(NamedTuple):
    """What is kept of some models' records. Its size does not grow with the replications."""

    first: Record
    moments: dict[str, RunMoments]
    """Of each model's mean output or, if that was asked for, of its quantile."""
    kept: dict[str, np.ndarray]
    """Every run's outputs, only where they are needed."""
    runs: int
    failures: tuple[Failure, ...]
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class Experiment:
    """The settings are those of ``quantify``."""

    runner: Runner
    names: tuple[str, ...]
    sources: tuple[Source, ...]
    draws: int
    level: float = 0.95
    quantile: float | None = None
    replications: int | None = None
    budget: int | None = None
    keeps_runs: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", check_probability("The level", self.level))
        object.__setattr__(self, "draws", check_count("draws", self.draws, minimum=2))
        if self.quantile is not None:
            object.__setattr__(self, "quantile", check_probability("The quantile", self.quantile))

    @staticmethod
    def of(
        models: Draws, system: Simulator, horizon: int, chunk: int | None = None, **settings: Any
    ) -> "Experiment":
        kind, source = CompiledRunner if system.is_traceable else HostRunner, models.source
        chunk = 0 if chunk is None else check_count("chunk", chunk)
        runner = kind(system, models, check_count("The horizon", horizon), chunk)
        sources = sources_of(source) if isinstance(source, Posterior) else ()
        return Experiment(runner, source.names, sources, **settings)

    def sized(self, models: int, replications: int) -> "Experiment":
        return replace(self, runner=self.runner.sized(models, replications))

    def affordable_replications(self, least: int, designs: int = 1) -> int:
        """How many of each draw the budget allows."""
        if self.budget is not None:
            what = f"For {least:,} runs of each of {self.draws:,} draws, budget"
            return check_count(what, self.budget, least * self.draws) // self.draws
        values = self.draws * self.runner.horizon * len(self.names) * designs
        return least if self.runner.is_costly else max(least, _BUDGET_VALUES // values)

    def run(self, plan: Plan, before: Tally | None = None) -> Tally:
        """Make the plan's runs. They may add to those ``before``, of the same draws or more."""
        batch, numbers = self.runner.batch, plan.replications
        step = batch * max(1, RECORD_VALUES // (len(plan.streams) * batch * (len(self.names) + 4)))
        parts = (numbers[first : first + step] for first in range(0, len(numbers), step))
        return self.tally((self.runner.run(plan._replace(replications=p)) for p in parts), before)

    def tally(self, records: Iterable[Record], tally: Tally | None = None) -> Tally:
        for record in records:
            tally = self._added(tally or Tally(record, {}, {}, 0, (), ()), record)
        assert tally is not None
        return tally

    def _added(self, tally: Tally, record: Record) -> Tally:
        moments, kept, streams = {}, {}, tally.first.streams
        is_whole = len(record.streams) == len(streams)
        places = np.arange(len(streams)) if is_whole else np.searchsorted(streams, record.streams)
        for name, runs in record.outputs.items():
            if self.keeps_runs or self.quantile:
                kept[name] = np.hstack([tally.kept[name], runs]) if tally.kept else runs
            if self.quantile:
                moments[name] = RunMoments.of_quantile(kept[name], self.quantile)
            else:
                more = RunMoments.of(runs)
                moments[name] = tally.moments[name].added(places, more) if tally.moments else more
        failures, notes = (*tally.failures, *record.failures), (*tally.notes, *record.notes)
        return Tally(tally.first, moments, kept, tally.runs + record.runs, failures, notes)
