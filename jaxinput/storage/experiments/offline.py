"""Analyse an exported experiment's outputs, once it has been run elsewhere."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxinput.analysis.candidates import Prior
from jaxinput.analysis.conclusion import conclude
from jaxinput.analysis.estimate import Analysis, IntervalMethod, interval_method
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.failed_runs import OnFailure
from jaxinput.analysis.regression.method import LEAST_RUNS, Regression
from jaxinput.analysis.result import Result
from jaxinput.analysis.shrinkage import Shrinkage
from jaxinput.errors import InputError
from jaxinput.inference.components import Source
from jaxinput.notes import Note, Setting, caution, info
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import counted
from jaxinput.simulation.runners.base import Record, Runner, Watcher
from jaxinput.simulation.runners.plans import Failure, Permutations, Plan, Purpose
from jaxinput.simulation.runners.summaries import Reordering, Summaries
from jaxinput.storage.experiments.experiment_file import Exported, Pairing
from jaxinput.storage.experiments.output_table import read_output_table

_ABSENT = "the outputs have no row for it"


@lenient
def read_experiment(
    folder: PathLike,
    outputs: PathLike | Any,
    *,
    level: float = 0.95,
    method: str | None = None,
    on_failure: OnFailure = None,
) -> Result:
    """Turn the outputs of an exported experiment into intervals, as ``ji.quantify`` would have.

    A run without a row counts as failed, except that the table may end early. For a vector, name
    the columns ``wait[8]``, ``wait[9]`` and so on; or give a run several rows, with a column such
    as ``hour`` that tells them apart. In a dict or a data frame, a cell may hold a vector.

    Args:
        folder: What ``export_experiment`` wrote.
        outputs: A file, a data frame or a dict of columns: ``run``, and one for each output, with
            the rows in any order. A column ``seed`` is checked against the runs' seeds.
        level: The probability that an interval should hold.
        method: As in ``ji.quantify``. Runs that were laid out for the regression always get that.
        on_failure: What a run without a number means, as in ``ji.quantify``.

    Returns:
        A ``Result``.

    Raises:
        InputError: If the folder is damaged, the table does not match it, the runs are too few, or
            those that failed could move the answer.
    """
    chosen = None if method is None else interval_method(method)
    exported = Exported.read(Path(folder))
    values, given, notes = read_output_table(outputs, exported.seeds)
    sources = tuple(Source(*map(_as_tuple, fields)) for fields in exported.sources)
    candidates = Prior(**{name: _as_tuple(value) for name, value in exported.candidates.items()})
    if exported.reordering:
        pairing = Pairing.read(Path(folder), len(given))
        runner = _PairedRunner(exported, values, given, exported.horizon, pairing=pairing)
    else:
        runner = _ReplicatedRunner(exported, values, given, exported.horizon)
    experiment = Experiment(
        runner,
        tuple(exported.names),
        sources,
        exported.draws // (len(candidates.names) or 1),
        candidates,
        level,
        time=exported.time,
        on_failure=on_failure,
    )
    if exported.reordering:
        analysis = _of_pairs(experiment, given, chosen, notes)
    else:
        analysis = _of_replications(experiment, exported, given, chosen, notes)
    earlier = [*(Note(**note) for note in exported.notes), *notes]
    return conclude(analysis._replace(extended=None), earlier)


def _as_tuple(field: Any) -> Any:
    return tuple(field) if isinstance(field, list) else field


def _of_pairs(
    experiment: Experiment, given: np.ndarray, chosen: IntervalMethod | None, notes: list[Note]
) -> Analysis:
    if given.sum() < LEAST_RUNS:
        raise InputError(
            f"An interval needs {LEAST_RUNS} runs, and the outputs have {given.sum()}."
        )
    runs = _runs_made(given, notes)
    if chosen is not None and not isinstance(chosen, Regression):
        text = (
            f"These runs were laid out for a regression, so that replaces the {chosen.name} "
            "interval. For another, export with " + Setting("replications", 2) + "."
        )
        notes.append(caution("method-replaced", text, method=Regression().name))
    return Regression().analyse(replace(experiment, budget=runs))


def _of_replications(
    experiment: Experiment,
    exported: Exported,
    given: np.ndarray,
    chosen: IntervalMethod | None,
    notes: list[Note],
) -> Analysis:
    runs = exported.draws * exported.replications
    if isinstance(chosen, Regression):
        text = "For a regression, export the experiment with "
        raise InputError(text + Setting("budget") + " in place of its draws.")
    runs_a_draw = runs // experiment.draws
    draws = _runs_made(given[:runs], notes) // runs_a_draw if given[:runs].any() else 0
    if draws < 2 or given[:runs].reshape(exported.draws, -1).sum(axis=1).max() < 2:
        raise InputError(
            f"The outputs need two draws of two runs. Give runs 1 to {runs:,}, or the first part."
        )
    if absent := int((~given[runs:]).sum()):
        text = (
            f"The outputs lack {counted(absent, 'run')} after run {runs:,}, so the plug-in "
            "interval and the shares rest on fewer, or are not given."
        )
        notes.append(info("runs-absent", text, runs=absent))
    sizes = {"draws": draws, "replications": exported.replications, "budget": draws * runs_a_draw}
    return (chosen or Shrinkage()).analyse(replace(experiment, **sizes))


def _runs_made(given: np.ndarray, notes: list[Note]) -> int:
    """A table that ends early is a smaller experiment. A gap within it is a failure."""
    if (runs := int(np.flatnonzero(given)[-1]) + 1) < len(given):
        text = f"The outputs end at run {runs:,} of {len(given):,}, and the result rests on those."
        notes.append(info("runs-absent", text, runs=len(given) - runs))
    return runs


@dataclass(frozen=True)
class _OfflineRunner(Runner):
    """Looks up runs that were made elsewhere. A record holds only those that were exported."""

    exported: Exported
    outputs: dict[str, np.ndarray]
    given: np.ndarray
    horizon: int
    batch: int = 1
    simulator: None = None  # pyright: ignore[reportIncompatibleVariableOverride]

    def generator(self, purpose: Purpose) -> np.random.Generator:
        return np.random.default_rng(self.exported.entropy or self.exported.seeds[0])


@dataclass(frozen=True, kw_only=True)
class _PairedRunner(_OfflineRunner):
    pairing: Pairing

    def run(self, plan: Plan, watcher: Watcher | None = None) -> Record:
        runs = len(plan.streams)
        return Record.of(
            plan,
            {name: values[:runs, None] for name, values in self.outputs.items()},
            np.full((runs, 1, len(self.exported.names)), np.nan),
            failures=[
                plan.failure(int(run), 0, _ABSENT) for run in np.flatnonzero(~self.given[:runs])
            ],
            summaries=Summaries(self.pairing.sums[:runs], self.pairing.counts[:runs]),
        )

    def expected(self, indices: np.ndarray, candidates: np.ndarray | None) -> np.ndarray:
        return self.pairing.expected[indices]

    @property
    def reordering(self) -> Reordering:
        return Reordering(*map(_as_tuple, self.exported.reordering or []))


class _ReplicatedRunner(_OfflineRunner):
    """The draws' runs come first, then the fitted model's, and last the shares' permutations."""

    def run(self, plan: Plan, watcher: Watcher | None = None) -> Record:
        exported = self.exported
        streams = plan.streams
        numbers = np.arange(len(self.given))
        runs = exported.draws * exported.replications
        inputs = np.nan
        if plan.purpose is Purpose.INTERVAL:
            places = np.ix_(
                streams, np.intersect1d(plan.replications, range(exported.replications))
            )
            numbers = numbers[:runs].reshape(exported.draws, -1)[places]
            inputs = np.array(exported.input_means)[places] if exported.input_means else inputs
        elif plan.purpose is Purpose.PLUG_IN:
            streams = streams[streams < exported.plug_in_runs]
            numbers = runs + streams[:, None]
        else:
            numbers = numbers[runs + exported.plug_in_runs :, None]
        failures = [
            Failure(*divmod(int(run), exported.replications), _ABSENT)
            for run in numbers[~self.given[numbers] & (numbers < runs)]
        ]
        outputs = {name: values[numbers] for name, values in self.outputs.items()}
        inputs = np.broadcast_to(inputs, (*numbers.shape, len(exported.names)))
        return Record.of(plan, outputs, inputs, failures=failures)

    def sparing_permutations(self, draws: int, parts: int, runs: int) -> Permutations:
        return Permutations(*map(np.array, self.exported.permutations))
