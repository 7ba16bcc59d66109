"""Names of methods that covered too seldom. They lead to one that holds, within the same runs."""

import abc
from dataclasses import replace

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.methods.base import Analysis, IntervalMethod
from jaxinput.analysis.methods.regression import LEAST_RUNS, Regression
from jaxinput.analysis.methods.shrinkage import Shrinkage
from jaxinput.errors import check_count
from jaxinput.notes import caution

_METAMODEL_DRAWS = 100
_LEAST_DRAWS = 10


class Former(Regression):
    @abc.abstractmethod
    def usual_runs(self, experiment: Experiment, each: int) -> int:
        """Without a budget, given the replications of a draw."""

    def analyse(self, experiment: Experiment) -> Analysis:
        each = max(self.fewest_runs(experiment.quantile), 2)
        each = check_count("replications", experiment.replications or each, each)
        runs = experiment.budget or max(self.usual_runs(experiment, each), LEAST_RUNS)
        successor: IntervalMethod = Shrinkage()
        if experiment.quantile:
            what = f"For {each} runs of each of {_LEAST_DRAWS} draws, budget"
            draws = check_count(what, runs, _LEAST_DRAWS * each) // each // experiment.models_a_draw
            experiment = replace(experiment, draws=min(draws, experiment.draws), replications=each)
        elif experiment.runner.makes_pairs:
            successor = Regression()
            experiment = replace(experiment, budget=runs, replications=None)
        analysis = successor.analyse(experiment)
        said = f"The {self.name} interval covered too seldom, so its name now leads to the"
        note = caution("method-replaced", f"{said} {successor.name} one.", method=successor.name)
        return analysis._replace(notes=[*analysis.notes, note])


class Metamodel(Former):
    def usual_runs(self, experiment: Experiment, each: int) -> int:
        return _METAMODEL_DRAWS * each


class Sequential(Former):
    def usual_runs(self, experiment: Experiment, each: int) -> int:
        return experiment.models * max(each, 3)
