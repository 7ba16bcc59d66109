"""Record a release's promises, with that release, and no later code, importable.

    PYTHONPATH=RELEASE_FOLDER:. python -P -m tests.released.record COMMIT [PART ...]

Remove the release's own `tests` folder first, and then add the commit to `RELEASES`.
"""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxinput as ji
from tests.released import HERE, SAMPLES, cases, formats, interface

SEEDS = range(1, 21)
# The rest were recorded under an earlier release, and are held to its figures.
NEW_ANSWERS = (
    *("table", "refuted", "rows", "history", "guess", "clinic", "patience", "workshop"),
    *("budget", "compare-table"),
)


def write(release, name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(entries[key])}" for key in sorted(entries))
    (HERE / release).mkdir(exist_ok=True)
    (HERE / release / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def spread(figures_of):
    figures = np.array([figures_of(jax.random.key(seed)) for seed in SEEDS])
    parts = {"mean": figures.mean(axis=0), "deviation": figures.std(axis=0, ddof=1)}
    return {name: [float(f"{x:.7g}") for x in values] for name, values in parts.items()}


def record_models(release):
    """A sample that is there already is kept."""
    for name, build in (formats.POSTERIORS | formats.OTHER_MODELS).items():
        path = SAMPLES / release / f"{name}.jxi"
        if not path.exists():
            ji.save(model := build(), path)
            if name in formats.POSTERIORS:
                ji.save(model.model, path.with_stem(f"{name}-estimate"))
    write(release, "stored", {name: formats.content(model) for name, model in stored(release)})


def stored(release):
    return [(path.stem, ji.load(path)) for path in sorted((SAMPLES / release).glob("*.jxi"))]


def record_samples(release):
    figures = {
        name: spread(lambda key, model=model: formats.sample_figures(key, model))
        for name, model in stored(release)
        if name in formats.SAMPLED
    }
    write(release, "samples", figures)


def record_experiments(release):
    for name, (source, horizon, effort) in formats.EXPERIMENTS.items():
        folder = SAMPLES / release / name
        posterior = ji.load(SAMPLES / release / f"{source}.jxi")
        ji.external.export_experiment(cases.KEY(), posterior, folder, horizon, **effort)
        runs = pd.read_csv(folder / "runs.csv")
        runs["value"] = [pd.read_csv(folder / file).iloc[:, -1].mean() for file in runs["inputs"]]
        runs[["run", "value"]].round(4).to_csv(folder / "outputs.csv", index=False)
        shutil.rmtree(folder / "inputs")
    folders = [path.parent.relative_to(SAMPLES) for path in SAMPLES.rglob("experiment.json")]
    figures = {name.as_posix(): formats.experiment_figures(SAMPLES / name) for name in folders}
    write(release, "experiments", figures)


def record_studies(release):
    folder = SAMPLES / release
    study = formats.study_of_models(release, formats.STUDIED[release])
    ji.studies.run(cases.KEY(), study, folder / "study")
    (folder / "former-methods.toml").write_text(formats.STUDY_FILE)
    shutil.copy(SAMPLES / "demand.toml", folder)
    command = ["-m", "jaxinput", "study", "former-methods.toml", "-o", "former-methods"]
    subprocess.run([sys.executable, *command], cwd=folder, check=True)


def record_kept_runs(release):
    program = SAMPLES / release / "model.sh"
    program.write_text(formats.PROGRAM)
    program.chmod(0o755)
    with contextlib.chdir(program.parent):
        for kind in ("program", "python"):
            formats.with_kept_runs(kind)


def record_names(release):
    write(release, "names", interface.public_names())
    write(release, "flags", interface.flags())


def record_keys(release):
    with tempfile.TemporaryDirectory() as folder:
        write(release, "json-keys", interface.json_keys(Path(folder)))


def record_answers(release):
    write(release, "answers", {name: spread(cases.ANSWERS[name]) for name in NEW_ANSWERS})


PARTS = {
    "names": record_names,
    "models": record_models,
    "experiments": record_experiments,
    "studies": record_studies,
    "kept-runs": record_kept_runs,
    "samples": record_samples,
    "answers": record_answers,
    "keys": record_keys,
}

if __name__ == "__main__":
    commit, *parts = sys.argv[1:]
    (SAMPLES / commit).mkdir(exist_ok=True)
    for part in parts or PARTS:
        PARTS[part](commit)
