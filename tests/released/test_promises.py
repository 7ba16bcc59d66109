"""What commit 4997592 offered, stored and answered, today's code still does."""

import dataclasses
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji
from tests.released import cases

STORED = cases.recorded("stored")
MODELS = [name for name in STORED if name != "experiment"]
# Each figure's spread was measured on 20 other seeds. All pass together 999 times in 1,000.
DEVIATIONS = stats.t(19).isf(0.001 / (6 * len(cases.ANSWERS))) * (1 + 1 / 20) ** 0.5
# With 20 rows a season, the release left too little doubt about values beyond those seen.
REACHING_HIGHER = {"seasons"}
# These had a fixed default, and are now chosen to suit the data, simulator or budget.
CHOSEN = {"scheme", "draws", "replications", "method", "time_unit", "time-unit", "threshold"}


def test_public_names_take_the_same_arguments():
    today = cases.public_names()
    for name, released in cases.recorded("names").items():
        assert name in today
        positional = [each.partition("=")[0] for each in released if not each.startswith("*")]
        assert [each.partition("=")[0] for each in today[name][: len(positional)]] == positional
        defaults = dict(each.lstrip("*").partition("=")[::2] for each in today[name])
        for parameter, _, default in (each.lstrip("*").partition("=") for each in released):
            found = defaults.pop(parameter)
            assert found == default or not default or (found == "None" and parameter in CHOSEN)
        assert all(defaults.values()) or not released, f"{name} has a new required argument"


def test_flags_keep_their_defaults():
    today = cases.flags()
    for flag, default in cases.recorded("flags").items():
        assert today[flag] == default or (today[flag] == "None" and flag.split("--")[1] in CHOSEN)


@pytest.mark.slow
def test_json_keeps_its_keys(tmp_path):
    today = cases.json_keys(tmp_path)
    for command, keys in cases.recorded("json-keys").items():
        assert set(keys) <= set(today[command]), command


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_opens_whole(name):
    found = cases.content(ji.load(cases.STORED / f"{name}.jxi"))
    for part, stored in STORED[name].items():
        is_numeric = part in ("medians", "sums", "correlation")
        assert found[part] == (pytest.approx(stored, rel=1e-4) if is_numeric else stored), part


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.SOURCES)
def test_a_model_file_gives_the_same_answer(key, name):
    result = ji.quantify(key, ji.load(cases.STORED / f"{name}.jxi"), cases.excess, 60)
    check_answer(name, (result.estimate, *result.interval))


def test_an_offline_experiment_gives_the_same_answer():
    output = ji.external.read_experiment(cases.STORED / "experiment", cases.offline_outputs())[
        "value"
    ]
    figures = [output.estimate, *output.interval, *output.plug_in_interval, *output.shares.values()]
    assert figures == pytest.approx(STORED["experiment"])


def test_a_study_folder_resumes_and_still_knows_another_model(key, tmp_path):
    folder, study = shutil.copytree(cases.STORED / "study", tmp_path / "study"), cases.study()
    stored = pd.read_csv(folder / "summary.csv")
    found = ji.studies.run(key, study, folder).summary
    pd.testing.assert_frame_equal(found, stored, check_dtype=False)

    first, *others = study.problems
    halved = jax.tree.map(lambda leaf: leaf / 2 if leaf.dtype.kind == "f" else leaf, first.model)
    problems = [dataclasses.replace(first, model=halved), *others]
    with pytest.raises(ji.InputError, match="different study"):
        ji.studies.run(key, dataclasses.replace(study, problems=problems), folder)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.ANSWERS)
def test_an_answer_is_within_monte_carlo_error(key, name):
    check_answer(name, cases.ANSWERS[name](key))


def check_answer(name, found):
    released = cases.recorded("answers")[name]
    errors = (np.array(found) - released["mean"]) / released["deviation"]
    if name in REACHING_HIGHER:
        errors[2] = min(errors[2], 0)
    assert (abs(errors) < DEVIATIONS).all(), errors


def test_a_posteriors_parts_can_be_replaced():
    fitted, other = (ji.load(cases.STORED / f"{name}.jxi") for name in ("gaussian", "independent"))
    changed = dataclasses.replace(fitted, dependence=other.dependence, scheme="fixed")
    assert (changed.dependence.name, changed.scheme, changed.notes) == (
        "independent",
        "fixed",
        fitted.notes,
    )
