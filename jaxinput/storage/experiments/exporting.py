"""Write an experiment's inputs to a folder, for a simulator that is run elsewhere."""

from collections.abc import Generator, Iterable
from dataclasses import field, replace
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.quantifying import default_method
from jaxinput.analysis.regression.method import Regression, RegressionRuns
from jaxinput.data.writing import Layout, write_blocks
from jaxinput.errors import InputError, check_count
from jaxinput.inference.combining import as_posterior
from jaxinput.inference.posterior import Posterior, check_posterior
from jaxinput.models.input_model import is_in_order
from jaxinput.notes import Note, Setting, info
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.files import PathLike, atomic_writer
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.method_names import DEFAULT_HORIZON
from jaxinput.simulation.external.base import HostSimulator, Job, Outcome
from jaxinput.simulation.external.program import write_inputs
from jaxinput.simulation.runners.base import Record
from jaxinput.simulation.runners.horizon import prepare
from jaxinput.simulation.runners.hosted import HostRunner
from jaxinput.simulation.runners.plans import Plan, part_count, under_estimate
from jaxinput.storage.experiments.experiment_file import Exported, Pairing
from jaxinput.storage.experiments.output_table import RUN_COLUMNS, RUN_LIST

# Runs may be added, so their files' names leave room.
_DIGITS = 4


@lenient
def export_experiment(
    key: PRNGKeyArray,
    posterior: Posterior,
    folder: PathLike,
    horizon: int | str = DEFAULT_HORIZON,
    *,
    draws: int | None = None,
    replications: int | None = None,
    budget: int | None = None,
) -> tuple[Note, ...]:
    """Write each run's inputs to a folder, for a simulator that you run yourself.

    The folder's ``runs.csv`` lists each ``run``, its ``seed`` and its file of ``inputs``. With the
    same key, they are those that a ``Program`` or a ``PythonSimulator`` would get. After a dated
    history whose order matters, ``dates.csv`` has the date of each row of a run.

    By default the runs are laid out for the regression. Given ``replications``, or ``draws`` and no
    small budget, they serve the other methods. The first ``draws`` × ``replications`` runs then
    give the interval. The rest give the plug-in interval and the shares, and may be left out; some
    of them share a seed on purpose.

    Args:
        key: A JAX random key.
        posterior: What ``ji.fit`` returned.
        folder: A new folder; or that of the same experiment, to which a larger budget adds runs.
        horizon: The rows of inputs in one run or, for a log's arrivals, a time such as ``"5d"``.
        draws: The input models drawn from the posterior, by default 1,000.
        replications: The runs under each draw.
        budget: The runs in all, by default 200 for the regression.

    Returns:
        Notes on what was written.

    Raises:
        InputError: If the folder holds something else, or the budget is too small.
    """
    check_key(key)
    posterior = check_posterior("Exporting an experiment", as_posterior(posterior))
    models, ((writer, horizon_notes),) = prepare(
        key, posterior, [_InputWriter(None, Path(folder))], horizon
    )
    assert isinstance(writer, _InputWriter)
    effort: dict[str, Any] = {"replications": replications, "budget": budget}
    experiment = Experiment.of(models, writer, draws, **effort)
    if isinstance(default_method(is_costly=True, draws=draws, **effort), Regression):
        layout, notes = _in_pairs(experiment, writer)
    else:
        layout, notes = _replicated(experiment, writer)
    Exported(
        names=list(posterior.names),
        sources=list(experiment.sources),
        notes=[note.details() for note in (*posterior.notes, *horizon_notes)],
        horizon=models.horizon,
        time=models.time,
        seeds=writer.seeds,
        candidates=experiment.candidates._asdict(),
        **layout,
    ).write(writer.folder)
    if (timeline := posterior.origin.timeline) and is_in_order(models.estimate):
        header = Layout(("date",), {}, models.horizon)
        write_blocks(writer.folder / "dates.csv", header, [[timeline.coming(models.horizon)]])
    return (*horizon_notes, *notes)


def _in_pairs(experiment: Experiment, writer: "_InputWriter") -> tuple[dict[str, Any], list[Note]]:
    design = Regression().start(experiment)
    runs = design.budget
    runner = cast(HostRunner, design.experiment.runner)
    before = _runs_exported(design, writer.folder)
    if not before:
        _make_folder(writer.folder)
    record = replace(writer, written=before).write(runner, design.plan(range(runs)))
    assert record.summaries
    expected = design.expected(runs)
    Pairing(*record.summaries, expected).write(writer.folder)
    text = f"Runs {before + 1:,} to {runs:,} are new, and the first {before:,} are as they were."
    text = text if before else f"The {runs:,} runs give the interval and the shares."
    layout = {
        "draws": len(expected),
        "replications": 1,
        "plug_in_runs": 0,
        "permutations": [],
        "input_means": None,
        "reordering": list(runner.reordering),
        "entropy": np.asarray(jax.random.key_data(runner.draws.keys.interval)).tolist(),
    }
    return layout, [*record.notes, info("exported-runs", text, runs=runs, total=runs)]


def _runs_exported(design: RegressionRuns, folder: Path) -> int:
    """How many of this very experiment's runs the folder holds. Another's are refused."""
    if not (folder / RUN_LIST).exists() or not (exported := Exported.read(folder)).reordering:
        return 0
    experiment = design.experiment
    runner = cast(HostRunner, experiment.runner)
    before = len(exported.seeds)
    check = _InputWriter(experiment.names, folder, written=before)
    again = replace(runner, simulator=check).run(design.plan(range(before)))
    assert again.summaries
    stored = Pairing.read(folder, before).sums[:before]
    sums = again.summaries.sums
    names = list(experiment.names)
    is_alike = check.seeds == exported.seeds and names == exported.names
    tolerances = 1e-4 * np.abs(stored).max(axis=(0, 1, 2, 4))[:, None]
    if not (
        is_alike and sums.shape == stored.shape and np.allclose(sums, stored, 1e-3, tolerances)
    ):
        raise InputError(
            f"{folder} is not empty: it holds another experiment. To add runs to that, use the "
            "same data, seed and horizon. Otherwise name a new folder."
        )
    if design.budget <= before:
        raise InputError(
            f"{folder} is not empty: it has {before:,} runs already. To add more, give the runs in "
            "all as " + Setting("budget") + "."
        )
    return before


def _replicated(
    experiment: Experiment, writer: "_InputWriter"
) -> tuple[dict[str, Any], list[Note]]:
    if experiment.replications is None:
        each = experiment.affordable_replications(2)
    else:
        each = check_count("replications", experiment.replications, 2)
    runs = experiment.models * each
    sources = experiment.sources
    runner = cast(HostRunner, experiment.sized(experiment.draws, each).runner)
    orders = runner.sparing_permutations(experiment.draws, part_count(sources), runs)
    plug_in_runs = runner.plug_in_runs(runs, experiment.models)
    plans = (
        experiment.plan(experiment.draws, range(each)),
        under_estimate(np.arange(plug_in_runs), range(1)),
        orders.plan(sources, range(len(orders.low)), range(1)),
    )
    total = sum(len(plan.streams) * len(plan.replications) for plan in plans)
    _make_folder(writer.folder)
    record = replace(writer, digits=len(str(total))).write(runner, *plans)
    text = (
        f"Of the {total:,} runs, the first {runs:,} give the interval. The next "
        f"{plug_in_runs:,} give the plug-in interval and the rest the shares, and may be "
        "left out."
    )
    layout = {
        "draws": experiment.models,
        "replications": each,
        "plug_in_runs": plug_in_runs,
        "permutations": [part.tolist() for part in orders],
        "input_means": record.inputs.tolist(),
    }
    return layout, [*record.notes, info("exported-runs", text, runs=runs, total=total)]


class _InputWriter(HostSimulator):
    """In place of making a run, it writes the run's inputs, unless they are ``written`` already."""

    names: tuple[str, ...] | None
    folder: Path
    written: int = 0
    seeds: list[int] = field(default_factory=list)
    digits: int = _DIGITS

    def write(self, runner: HostRunner, *plans: Plan) -> Record:
        """The plans' inputs, and the list of them. Gives the first one's record."""
        record, *_ = map(replace(runner, simulator=self).run, plans)
        with atomic_writer(self.folder / RUN_LIST) as file:
            lines = (f"{n},{seed},{self.file(n)}\n" for n, seed in enumerate(self.seeds, start=1))
            file.write("".join([",".join(RUN_COLUMNS), "\n", *lines]).encode())
        return record

    def file(self, run: int) -> str:
        return f"inputs/{run:0{self.digits}}.csv"

    def outcomes(self, jobs: Iterable[Job], notes: list[Note]) -> Generator[Outcome]:
        for job in jobs:
            self.seeds.append(job.seed)
            rows = next(job.blocks)
            run = len(self.seeds)
            if run > self.written:
                notes += write_inputs(self.folder / self.file(run), self, rows)
            yield {"run": run}


def _make_folder(folder: Path) -> None:
    try:
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Name a new folder for the experiment.")
        (folder / "inputs").mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}. Choose another.") from error
