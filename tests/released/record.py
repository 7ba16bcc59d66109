"""Record a release's promises. Run it with that release, and no later code, importable."""

import json
import shutil
import tempfile
from pathlib import Path

import cases
import jax
import numpy as np

import jaxinput as ji

SEEDS = range(1, 21)


def write(name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(entries[key])}" for key in sorted(entries))
    (cases.HERE / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def store():
    cases.STORED.mkdir()
    models = {name: cases.source(name) for name in cases.SOURCES}
    models |= {f"{name}-estimate": models[name].model for name in cases.ESTIMATES}
    for name, model in models.items():
        ji.save(model, cases.STORED / f"{name}.jxi")
    ji.studies.run(cases.KEY(), cases.study(), cases.STORED / "study")
    experiment = cases.STORED / "experiment"
    ji.external.export_experiment(cases.KEY(), models["combined"], experiment, 2, draws=40)
    shutil.rmtree(experiment / "inputs")
    output = ji.external.read_experiment(experiment, cases.offline_outputs())["value"]
    figures = [output.estimate, *output.interval, *output.plug_in_interval, *output.shares.values()]
    write("stored", {"experiment": figures} | {n: cases.content(m) for n, m in models.items()})


def spread(answer):
    found = np.array([answer(jax.random.key(seed)) for seed in SEEDS])
    return {"mean": found.mean(axis=0).tolist(), "deviation": found.std(axis=0, ddof=1).tolist()}


if __name__ == "__main__":
    write("names", cases.public_names())
    write("flags", cases.flags())
    store()
    with tempfile.TemporaryDirectory() as folder:
        write("json-keys", cases.json_keys(Path(folder)))
    write("answers", {name: spread(answer) for name, answer in cases.ANSWERS.items()})
