"""Export an experiment's inputs, and analyse the outputs once it has been run elsewhere.

The runs are numbered: first those of the posterior's draws, then the fitted model's, for the
plug-in interval, and last the permutations that measure the shares.
"""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.errors import InputError, check_count
from jaxinput.execution.files import PathLike, atomic_writer
from jaxinput.external.experiment_file import Exported
from jaxinput.external.output_table import RUN_COLUMNS, RUN_LIST, read_output_table
from jaxinput.external.program import write_inputs
from jaxinput.inference.components.base import Source
from jaxinput.inference.posterior import Posterior, check_posterior, sources_of
from jaxinput.notes import Note, caution, info
from jaxinput.numerics.streams import check_key, host_generator
from jaxinput.runners.base import Failure, Record, Runner
from jaxinput.runners.draws import Draws, Features, split_key
from jaxinput.runners.hosted import HostRunner
from jaxinput.runners.plans import (
    Permutations,
    Plan,
    Purpose,
    part_count,
    under_draws,
    under_estimate,
)
from jaxinput.simulators.host import HostSimulator, Job, Outcome
from jaxinput.text import counted
from jaxinput.uncertainty.analysis import conclude, plug_in_runs
from jaxinput.uncertainty.experiment import Experiment, paired_draws
from jaxinput.uncertainty.methods.base import interval_method
from jaxinput.uncertainty.model_check import Rivalry, in_words
from jaxinput.uncertainty.result import Result


def export_experiment(
    key: PRNGKeyArray,
    posterior: Posterior,
    folder: PathLike,
    horizon: int = 1000,
    *,
    draws: int = 1000,
    replications: int = 2,
) -> tuple[Note, ...]:
    """Write each run's inputs to a new folder, with ``runs.csv`` to list them. Returns notes."""
    check_key(key)
    check_posterior("Exporting an experiment", posterior)
    models, (pairs, rivalry) = (
        Draws(posterior, split_key(key), horizon),
        paired_draws(posterior, draws),
    )
    horizon, draws = models.horizon, pairs * (1 if rivalry is None else 2)
    replications = check_count("replications", replications, minimum=2)
    sources, folder = sources_of(posterior), Path(folder)
    runs, parts = draws * replications, part_count(sources)
    orders = Permutations.sparing(host_generator(models.keys.shares), pairs, parts, runs)
    interval = under_draws(np.arange(pairs), range(replications))
    plans = (
        interval if rivalry is None else interval.under_both(),
        under_estimate(np.arange(plug_in_runs(runs)), range(1)),
        orders.plan(sources, range(len(orders.low)), range(1)),
    )
    total = sum(len(plan.streams) * len(plan.replications) for plan in plans)
    _make_folder(folder)
    writer = _InputWriter(posterior.names, folder, total, [])
    runner = HostRunner(writer, models, horizon).sized(draws, replications)
    record, *_ = map(runner.run, plans)
    with atomic_writer(folder / RUN_LIST) as file:
        lines = (f"{n},{seed},{writer.file(n)}\n" for n, seed in enumerate(writer.seeds, start=1))
        file.write("".join([",".join(RUN_COLUMNS), "\n", *lines]).encode())
    Exported(
        list(posterior.names),
        list(sources),
        [note.details() for note in posterior.notes],
        horizon,
        draws,
        replications,
        plug_in_runs(runs),
        [part.tolist() for part in orders],
        writer.seeds,
        record.inputs.tolist(),
        [group.tolist() for group in runner.features(pairs)],
        in_words(posterior),
        rivalry and list(rivalry),
    ).write(folder)
    said = (
        f"Of the {total:,} runs, the first {runs:,} give the interval. The next "
        f"{plug_in_runs(runs):,} give the plug-in interval and the rest the shares, and may be "
        "left out."
    )
    return (*record.notes, info("exported-runs", said, runs=runs, total=total))


def read_experiment(
    folder: PathLike, outputs: PathLike | Any, *, level: float = 0.95, method: str = "shrinkage"
) -> Result:
    """Analyse an exported experiment, as :func:`jaxinput.quantify` would have.

    ``outputs`` is a file, a data frame or a dict of columns: ``run``, and one for each output.
    """
    chosen, exported = interval_method(method), Exported.read(Path(folder))
    values, given, notes = read_output_table(outputs, exported.seeds)
    draws, each = exported.draws, exported.replications
    runs = draws * each
    if given[:runs].reshape(draws, -1).sum(axis=1).max() < 2:
        raise InputError(
            f"No draw has two runs among the outputs. Give runs 1 to {runs:,}, or the first part."
        )
    if absent := int((~given[runs:]).sum()):
        said = (
            f"The outputs lack {counted(absent, 'run')} after run {runs:,}, so the plug-in "
            "interval and the shares rest on fewer, or are not given."
        )
        notes.append(caution("runs-absent", said, runs=absent))
    sources = tuple(Source(name, rows, *map(tuple, rest)) for name, rows, *rest in exported.sources)
    runner = OfflineRunner(exported, values, given, exported.horizon)
    rivalry = None if exported.rivalry is None else Rivalry(*exported.rivalry)
    settings = draws // (1 if rivalry is None else 2), level, None, each, runs
    experiment = Experiment(
        runner, tuple(exported.names), sources, *settings, rivalry=rivalry, model=exported.model
    )
    earlier = [*(Note(**note) for note in exported.notes), *notes]
    return conclude(chosen, chosen.analyse(experiment), earlier)


class _InputWriter(HostSimulator):
    """In place of making a run, it writes the run's inputs."""

    names: tuple[str, ...] | None
    folder: Path
    total: int
    seeds: list[int]

    def file(self, run: int) -> str:
        return f"inputs/{run:0{len(str(self.total))}}.csv"

    def outcomes(self, jobs: Iterable[Job], notes: list[Note]) -> Generator[Outcome]:
        for job in jobs:
            self.seeds.append(job.seed)
            path = self.folder / self.file(len(self.seeds))
            notes += write_inputs(path, self.names or (), next(job.blocks))
            yield {"run": len(self.seeds)}


@dataclass(frozen=True)
class OfflineRunner(Runner):
    """Looks up runs that were made elsewhere. A record holds only those that were exported."""

    exported: Exported
    outputs: dict[str, np.ndarray]
    given: np.ndarray
    horizon: int
    batch: int = 1

    def run(self, plan: Plan) -> Record:
        exported, streams = self.exported, plan.streams
        numbers = np.arange(len(self.given))
        runs, inputs = exported.draws * exported.replications, np.nan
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
            Failure(*divmod(int(run), exported.replications), "the outputs have no row for it")
            for run in numbers[~self.given[numbers] & (numbers < runs)]
        ]
        outputs = {name: values[numbers] for name, values in self.outputs.items()}
        inputs = np.broadcast_to(inputs, (*numbers.shape, len(exported.names)))
        return Record(streams, outputs, inputs, failures)

    def features(self, draws: int) -> Features:
        if self.exported.features is None:
            raise InputError(
                "This experiment is in format 1, which does not describe its draws to a metamodel. "
                "Use the default method."
            )
        return [np.array(group) for group in self.exported.features]

    def generator(self, purpose: Purpose) -> np.random.Generator:
        return np.random.default_rng(self.exported.seeds[0])

    def sparing_permutations(self, draws: int, parts: int, runs: int) -> Permutations:
        return Permutations(*map(np.array, self.exported.permutations))


def _make_folder(folder: Path) -> None:
    try:
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Name a new folder for the experiment.")
        (folder / "inputs").mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}. Choose another.") from error
