"""Every file that a release wrote still opens, and means what it did."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji
from tests.released import LATEST, RELEASES, SAMPLES, cases, formats, recorded
from tests.released.test_promises import check_answer

MODELS = {
    f"{release}/{name}": parts
    for release in RELEASES
    for name, parts in recorded(release, "stored").items()
}
WITH_ANSWERS = [name for name in MODELS if name.split("/")[1] in cases.SOURCES]
EXPERIMENTS = recorded(LATEST, "experiments")
# As the changelog says, a regression's plug-in interval moves where the output bends.
BENT_EXPERIMENTS = {"d4e2b71/experiment-of-a-day"}


def load(name):
    return ji.load(SAMPLES / f"{name}.jxi")


def assert_as_recorded(name, parts):
    for part, value in parts.items():
        stored = MODELS[name][part]
        is_numeric = part in ("medians", "sums", "correlation")
        assert value == (pytest.approx(stored, rel=1e-4) if is_numeric else stored), part


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    assert_as_recorded(name, formats.content(load(name)))
    ji.save(load(name), tmp_path / "again.jxi")
    assert_as_recorded(name, formats.content(ji.load(tmp_path / "again.jxi")))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if "medians" in MODELS[name]])
def test_a_model_file_has_the_same_parameters(name):
    assert_as_recorded(name, formats.parameters(load(name)))


@pytest.mark.slow
@pytest.mark.parametrize("name", formats.SAMPLED)
def test_a_model_file_gives_samples_of_the_same_kind(key, name):
    everything = recorded(LATEST, "samples")
    figures = sum(len(entry["mean"]) for entry in everything.values())
    # Each figure's spread was measured on 20 other seeds. All pass together 999 times in 1,000.
    deviations = stats.t(19).isf(0.001 / (2 * figures)) * (1 + 1 / 20) ** 0.5
    released = everything[name]
    errors = formats.sample_figures(key, load(f"{LATEST}/{name}")) - released["mean"]
    np.testing.assert_array_less(abs(errors), deviations * np.array(released["deviation"]) + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_ANSWERS)
def test_a_model_file_gives_the_same_answer(key, name):
    source = name.split("/")[1]
    check_answer(source, cases.answer(source, load(name), key))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_offline_experiment_gives_the_same_answer(name):
    figures = formats.experiment_figures(SAMPLES / name)
    expected = np.array(EXPERIMENTS[name])
    if name in BENT_EXPERIMENTS:
        shift = figures[3] - expected[3]
        assert abs(shift) < 0.1 * (expected[4] - expected[3])
        expected[3:5] += shift
    assert figures == pytest.approx(expected.tolist(), rel=1e-4, abs=1e-6, nan_ok=True)


@pytest.mark.parametrize("name", ["experiment", "experiment-regression"])
def test_an_experiment_of_format_4_gives_the_answer_of_format_3(name):
    """These are the same experiments, exported again from the same model file."""
    figures = formats.experiment_figures(SAMPLES / f"{name}-v4")
    assert figures == pytest.approx(EXPERIMENTS[f"d4e2b71/{name}"], rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("release", RELEASES)
def test_a_study_folder_resumes_and_still_knows_another_model(key, release, tmp_path):
    folder = shutil.copytree(SAMPLES / release / "study", tmp_path / "study")
    study = formats.study_of_models(release, formats.STUDIED[release])
    stored = pd.read_csv(folder / "summary.csv")
    summary = ji.studies.run(key, study, folder).summary
    pd.testing.assert_frame_equal(summary[stored.columns], stored, check_dtype=False)

    with pytest.raises(ji.InputError, match="different study"):
        ji.studies.run(key, formats.with_halved_model(study), folder)


def test_a_study_that_names_former_methods_resumes(command, tmp_path):
    folder = shutil.copytree(SAMPLES / "d4e2b71/former-methods", tmp_path / "study")
    stored = pd.read_csv(folder / "summary.csv")
    (folder / "summary.csv").unlink()
    done = command("study", SAMPLES / "d4e2b71/former-methods.toml", "-o", folder)
    assert done.code == 0, done.err
    # Standard errors have come to include that of a simulated truth.
    scores = [name for name in stored if not name.endswith("_se")]
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv")[scores], stored[scores])


@pytest.mark.parametrize("kind", ["program", "python"])
def test_kept_runs_are_not_made_again(kind, tmp_path, monkeypatch):
    shutil.copy(SAMPLES / "d4e2b71/model.sh", tmp_path)
    kept = tmp_path / f"kept-{kind}.jsonl"
    kept.write_bytes(before := (SAMPLES / "d4e2b71" / kept.name).read_bytes())
    monkeypatch.chdir(tmp_path)
    assert formats.with_kept_runs(kind).runs == 24
    assert kept.read_bytes() == before
