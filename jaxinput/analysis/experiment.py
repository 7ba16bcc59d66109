"""What was asked for, the runner that can make it, and a running tally of its records."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxinput.analysis.failed_runs import OnFailure, check_on_failure, with_failures_valued
from jaxinput.analysis.influence import Influence
from jaxinput.analysis.model_check import Rivalry, in_words
from jaxinput.analysis.moments import RunMoments
from jaxinput.analysis.pooling import Pool
from jaxinput.errors import check_count, check_probability
from jaxinput.inference.clock.fitting import DAYS_LEFT_OUT
from jaxinput.inference.components import Source
from jaxinput.inference.families.likelihood import Cells
from jaxinput.inference.given import GivenDraws
from jaxinput.inference.posterior import Posterior, sources_of
from jaxinput.notes import Note
from jaxinput.numerics.stack import parts_of
from jaxinput.runtime.method_names import DEFAULT_DRAWS
from jaxinput.simulation.base import Simulator
from jaxinput.simulation.runners.base import Interrupted, Record, Runner, Watcher
from jaxinput.simulation.runners.compiled import CompiledRunner
from jaxinput.simulation.runners.draws import Draws, is_of_rows
from jaxinput.simulation.runners.hosted import HostRunner
from jaxinput.simulation.runners.plans import Failure, Plan, Purpose
from jaxinput.simulation.runners.summaries import PIECES

# The default budget, in input values drawn: a few seconds on two cores.
_BUDGET_VALUES = 500_000_000
_LEAST_PAIRS = 10
_MOST_GIVEN = 4000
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
    both: "Tally | None" = None
    """Where each draw was run under a copula and under the rows, the tally of all those runs."""
    rows_shares: Mapping[str, float] = MappingProxyType({})
    """By output, the share of the draws for which ``moments`` and ``kept`` are the rows'."""
    pooled: Mapping[str, tuple[RunMoments, RunMoments]] = MappingProxyType({})
    """For each mean per customer, the moments of its linearised runs and of their customers."""

    def failed(self, name: str) -> int:
        return self.runs - int((self.both or self).moments[name].count_finite.sum())

    def picking(self, rows_shares: Mapping[str, float]) -> "Tally":
        """Keep one of each draw's two models, for each output."""
        both = self.both or self
        streams = both.first.streams[::2] // 2
        at = {
            n: 2 * np.arange(len(streams)) + is_of_rows(streams, s) for n, s in rows_shares.items()
        }
        outputs = {name: runs[1::2] for name, runs in both.first.outputs.items()}
        return both._replace(
            first=Record(streams, outputs, both.first.inputs[1::2]),
            moments={name: own.at(at[name]) for name, own in both.moments.items()},
            kept={name: runs[at[name]] for name, runs in both.kept.items()},
            both=both,
            rows_shares=rows_shares,
        )


@dataclass(frozen=True)
class Experiment:
    """The settings are those of ``quantify``, except that ``draws`` counts sets of row weights.

    Given a ``rivalry``, each is run under both models, so it stands for two of the user's draws.
    """

    runner: Runner
    names: tuple[str, ...]
    sources: tuple[Source, ...]
    draws: int
    level: float = 0.95
    quantile: float | None = None
    replications: int | None = None
    budget: int | None = None
    keeps_runs: bool = False
    rivalry: Rivalry | None = None
    model: str = "the specified model"
    """In words, that which every draw is of where there is no rivalry."""
    observed: np.ndarray | None = None
    """The data to replay, if that has a meaning."""
    time: str | None = None
    """That which a run lasts, if its rows are not fixed."""
    is_watched: bool = False
    """Whether someone waits for it, who is shown the intervals so far and gets them on Ctrl-C."""
    influence: Influence | None = None
    on_failure: OnFailure = None
    has_tails: bool = False
    """Whether every column has a fitted family, which gives unseen values a chance of their own."""

    def __post_init__(self) -> None:
        check_on_failure(self.on_failure)
        object.__setattr__(self, "level", check_probability("The level", self.level))
        object.__setattr__(self, "draws", check_count("draws", self.draws, minimum=2))
        if self.quantile is not None:
            object.__setattr__(self, "quantile", check_probability("The quantile", self.quantile))

    @staticmethod
    def of(
        models: Draws,
        system: Simulator,
        draws: int | None,
        chunk: int | None = None,
        **settings: Any,
    ) -> "Experiment":
        kind = CompiledRunner if system.is_traceable else HostRunner
        source = models.source
        is_limited = (
            not system.is_traceable or settings.get("budget") or settings.get("replications")
        )
        draws = _default_draws(source, bool(is_limited)) if draws is None else draws
        chunk = 0 if chunk is None else check_count("chunk", chunk)
        runner = kind(system, models, models.horizon, asked_chunk=chunk)
        settings["time"] = models.time
        if not isinstance(source, Posterior):
            return Experiment(runner, source.names, (), draws, **settings)
        draws, rivalry = paired_draws(source, draws)
        settings |= {
            "rivalry": rivalry,
            "influence": Influence(models),
            "model": in_words(source),
            "has_tails": all(column.ranking for column in source.columns),
            "observed": None if models.duration else replayable_rows(source),
        }
        return Experiment(runner, source.names, sources_of(source), draws, **settings)

    @property
    def models_a_draw(self) -> int:
        return 1 if self.rivalry is None else 2

    @property
    def models(self) -> int:
        """The draws, as the user counts them."""
        return self.draws * self.models_a_draw

    def picks(self, draws: int, rows_share: float) -> np.ndarray:
        """For each of the first draws, the place of the model that is kept among all that run."""
        numbers = np.arange(draws)
        return numbers if self.rivalry is None else 2 * numbers + is_of_rows(numbers, rows_share)

    def sized(self, draws: int, replications: int) -> "Experiment":
        return replace(self, runner=self.runner.sized(draws * self.models_a_draw, replications))

    def affordable_replications(self, least: int, designs: int = 1) -> int:
        """How many of each draw the budget allows."""
        if self.budget is not None:
            what = f"For {least:,} runs of each of {self.models:,} draws, budget"
            return check_count(what, self.budget, least * self.models) // self.models
        values = self.models * self.runner.horizon * len(self.names) * designs
        return least if self.runner.is_costly else max(least, _BUDGET_VALUES // values)

    def run(self, plan: Plan, before: Tally | None = None) -> Tally:
        """Make the plan's runs. They may add to those ``before``, of the same draws or more."""
        if plan.purpose is not Purpose.INTERVAL:
            return self.tally(self.records(plan), before)
        return self.picked(self.records(self.in_full(plan)), before)

    def in_full(self, plan: Plan) -> Plan:
        return plan if self.rivalry is None else plan.under_both()

    def picked(self, records: Iterable[Record], before: Tally | None = None) -> Tally:
        """From the records of plans :meth:`in_full`, with one model a draw for each output."""
        if self.rivalry is None:
            return self.tally(records, before)
        both = self.tally(records, before and before.both)
        horizon = self.runner.horizon
        return both.picking(
            {n: self.rivalry.share([own], horizon) for n, own in both.moments.items()}
        )

    def rests_on(self, tally: Tally, name: str) -> str:
        if self.rivalry is None or tally.both is None:
            return self.model
        share = tally.rows_shares[name]
        both = tally.both.moments[name]
        return self.rivalry.in_words(share, both, self.runner.horizon)

    def record(self, plan: Plan, watcher: Watcher | None = None) -> Record:
        try:
            return with_failures_valued(self.runner.run(plan, watcher), self.on_failure)
        except Interrupted as stop:
            stop.record = with_failures_valued(stop.record, self.on_failure)
            raise

    def records(self, plan: Plan) -> Iterator[Record]:
        batch = self.runner.batch
        numbers = plan.replications
        values = len(self.names) * (1 + PIECES * len(plan.prefixes)) + 4
        step = batch * max(1, RECORD_VALUES // (len(plan.streams) * batch * values))
        for first in range(0, len(numbers), step):
            yield self.record(plan._replace(replications=numbers[first : first + step]))

    def tally(self, records: Iterable[Record], tally: Tally | None = None) -> Tally:
        for record in records:
            tally = self._added(tally or Tally(record, {}, {}, 0, (), ()), record)
        assert tally is not None
        return tally

    def _added(self, tally: Tally, record: Record) -> Tally:
        first = tally.first
        is_whole = len(record.streams) == len(first.streams)
        places = slice(None) if is_whole else np.searchsorted(first.streams, record.streams)

        def added(before: RunMoments | None, runs: np.ndarray) -> RunMoments:
            more = RunMoments.of(runs)
            return more if before is None else before.added(places, more)

        moments = {}
        kept = {}
        pooled = {}
        for name, runs in (record.controlled or record.outputs).items():
            if self.quantile is None and name in record.weights:
                pool = Pool.of(first.outputs[name], first.weights[name])
                customers = record.weights[name]
                control = runs - record.outputs[name]
                runs = pool.linearised(record.outputs[name], customers) + control
                before = tally.pooled.get(name, (None, None))
                pooled[name] = added(before[0], runs), added(before[1], customers)
                moments[name] = pool.by_draw(*pooled[name])
            elif self.quantile is None:
                moments[name] = added(tally.moments.get(name), runs)
            if self.keeps_runs or self.quantile:
                kept[name] = np.hstack([tally.kept[name], runs]) if tally.kept else runs
            if self.quantile:
                moments[name] = RunMoments.of_quantile(kept[name], self.quantile)
        failures = (*tally.failures, *record.failures)
        notes = (*tally.notes, *record.notes)
        runs = tally.runs + record.runs
        return Tally(first, moments, kept, runs, failures, notes, pooled=pooled)


def _default_draws(source: Any, is_limited: bool) -> int:
    if isinstance(source, Posterior) and isinstance(source.component, GivenDraws):
        return min(len(source.component.order), DEFAULT_DRAWS if is_limited else _MOST_GIVEN)
    return DEFAULT_DRAWS


def paired_draws(posterior: Posterior, draws: int) -> tuple[int, Rivalry | None]:
    """The sets of row weights for so many draws. Too few to pair go by the table as a whole."""
    draws = check_count("draws", draws, minimum=2)
    rivalry = Rivalry.within(posterior)
    return (draws // 2, rivalry) if rivalry and draws // 2 >= _LEAST_PAIRS else (draws, None)


def replayable_rows(posterior: Posterior) -> np.ndarray | None:
    """One data set's rows, if every cell is known. Sorted rows get a random order."""
    first, *others = posterior.component.sources
    if (
        others
        or first.held != first.rows
        or any(cells.bounds is not None for cells in parts_of(posterior, Cells))
    ):
        return None
    if any(note.code == DAYS_LEFT_OUT for note in posterior.notes):
        return None
    rows = np.asarray(posterior.observations)
    if any(note.code == "sorted-rows" for note in posterior.notes):
        rows = np.random.default_rng(0).permutation(rows)
    return None if np.isnan(rows).any() else rows
