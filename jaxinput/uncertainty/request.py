"""The three ways to spend runs on the posterior's draws: evenly, on a few, or in rounds."""

import math
from dataclasses import dataclass

import numpy as np

from jaxinput.errors import InputError, check_count
from jaxinput.inference.combining import sources_of
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.simulators.base import Simulator
from jaxinput.simulators.host import HostSimulator
from jaxinput.uncertainty import metamodel, planning, sequential
from jaxinput.uncertainty.analysis import (
    Analysis,
    analyse_evenly,
    fewest_rows,
)
from jaxinput.uncertainty.experiment import Experiment, Summary, batch_size
from jaxinput.uncertainty.methods import SINGLE_RUN_METHODS
from jaxinput.uncertainty.remarks import failure_notes, precision_notes

_METAMODEL_RUNS = 200
# A sample quantile is nearly unbiased once this many runs lie beyond it.
_TAIL_RUNS = 10


@dataclass(frozen=True)
class Request:
    """The checked arguments of ``quantify``."""

    keys: planning.Keys
    system: Simulator
    horizon: int
    draws: int
    level: float
    quantile: float | None
    replications: int | None
    budget: int | None
    chunk: int | None

    def experiment(self, source: Posterior | InputModel, most: int, at_once: int) -> Experiment:
        batch = min(batch_size(self.horizon, len(source.names)), most)
        batch = 1 if isinstance(self.system, HostSimulator) else batch
        return planning.plan_experiment(
            source, self.system, self.horizon, batch, at_once, self.chunk, self.quantile
        )

    def analyse(self, posterior: Posterior, method: str) -> tuple[Experiment, Analysis]:
        ways = {"metamodel": self.by_metamodel, "sequential": self.sequentially}
        return ways.get(method, self.evenly)(posterior, method)

    def evenly(self, posterior: Posterior, method: str) -> tuple[Experiment, Analysis]:
        least = max(2, least_replications(method, self.quantile))
        most = self.replications or self._most(posterior, least)
        if self.quantile and not self.replications:
            most = min(most, max(least, planning.MOST_KEPT_REPLICATIONS))
        experiment = self.experiment(posterior, most, self.draws)
        first = experiment.batch
        if self.quantile or isinstance(self.system, HostSimulator):
            first = min(most, math.ceil(least / first) * first)
        models = planning.posterior_models(posterior, self.keys)
        summary, replications = planning.run_draws(
            experiment, self.keys.run, models, self.draws, self.replications or first, most
        )
        generator, sources = planning.host_generator(self.keys.run), sources_of(posterior)
        analysis = analyse_evenly(summary, replications, method, self.level, sources, generator)
        return experiment, analysis

    def by_metamodel(self, posterior: Posterior, method: str) -> tuple[Experiment, Analysis]:
        each = self.replications or least_replications(method, self.quantile)
        budget = _METAMODEL_RUNS * each // 2 if self.budget is None else self.budget
        fewest = metamodel.LEAST_POINTS
        budget = check_count(
            f"For {each} runs of each of {fewest} draws, budget", budget, fewest * each
        )
        points = min(budget // each, metamodel.MOST_POINTS, self.draws)
        each = self.replications or budget // points
        experiment = self.experiment(posterior, each, points)
        models, key = planning.posterior_models(posterior, self.keys), self.keys.run

        features = metamodel.describe_draws(experiment, key, models, self.draws)
        design = metamodel.spread_out(features, self.draws, points)
        summary = experiment.run(
            key, lambda i: models(design[i]), design, range(each), "Simulating"
        )
        notes = failure_notes(summary, points * each)
        notes += precision_notes(summary, self.level, method, self.draws)
        rows, generator = fewest_rows(sources_of(posterior)), planning.host_generator(key)
        findings = {
            name: metamodel.metamodel_finding(
                features, self.draws, design, moments, self.level, rows, generator
            )
            for name, moments in summary.items()
        }
        return experiment, Analysis(findings, summary, each, points * each, notes)

    def sequentially(self, posterior: Posterior, method: str) -> tuple[Experiment, Analysis]:
        if self.quantile or self.replications:
            raise InputError(
                "The sequential method chooses each draw's replications, and estimates means. "
                "Give it a budget, and leave out replications and quantile."
            )
        most = self._most(posterior, least=3)
        experiment = self.experiment(
            posterior, max(2, most // 4), sequential.round_size(self.draws)
        )
        models, rows = (
            planning.posterior_models(posterior, self.keys),
            fewest_rows(sources_of(posterior)),
        )

        def run(chosen: np.ndarray, replications: range) -> Summary:
            return experiment.run(
                self.keys.run, lambda i: models(chosen[i]), chosen, replications, "Simulating"
            )

        budget = int(self.budget or most * self.draws)
        first, final, runs = sequential.allocate(
            run, self.draws, experiment.batch, budget, self.level, rows
        )
        notes = [*failure_notes(final, runs), *precision_notes(first, self.level, method)]
        findings = {
            name: sequential.sequential_finding(first[name], final[name], self.level, rows)
            for name in final
        }
        return experiment, Analysis(findings, final, max(experiment.batch, 2), runs, notes)

    def _most(self, posterior: Posterior, least: int) -> int:
        values = self.horizon * len(posterior.names)
        return planning.most_replications(self.budget, self.draws, self.system, values, least)


def least_replications(method: str, quantile: float | None) -> int:
    if quantile is None or method == "plug-in":
        return 1 if method in SINGLE_RUN_METHODS else 2
    return runs_for_quantile(quantile)


def runs_for_quantile(quantile: float | None) -> int:
    return 0 if quantile is None else math.ceil(round(_TAIL_RUNS / min(quantile, 1 - quantile), 6))
