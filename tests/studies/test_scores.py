import dataclasses
import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.analysis.estimate import Estimate
from jaxinput.studies import Method, Problem, Study, run
from jaxinput.studies.calibration import problems
from jaxinput.studies.cells import IntervalCell
from jaxinput.studies.trial import interval_record

ERROR = 2 / math.sqrt(40)
MODEL = ji.InputModel({"demand": ji.marginals.Normal(10.0, 2.0)})
MEAN = Problem("mean", MODEL, ji.simulators.Formula("demand"), 50, truth=10)


def is_near(row, measure, expected):
    return abs(row[measure] - expected) < 4 * row[f"{measure}_se"]


@pytest.mark.slow
def test_the_scores_of_a_normal_mean_have_their_closed_forms(key, study):
    honest, usual = run(key, study, macroreps=200).summary.to_dict("records")
    assert abs(honest["truth"] - 10) < 4 * 2 / math.sqrt(200 * 100 * 4 * 50)
    assert abs(honest["coverage"] - 0.95) < 4 * math.sqrt(0.95 * 0.05 / 200)
    assert is_near(honest, "mse", ERROR**2)
    assert is_near(honest, "mape", 100 * ERROR * math.sqrt(2 / math.pi) / 10)
    assert is_near(honest, "width_ratio", honest["width"] / (2 * 1.96 * ERROR))

    # The usual interval allows for 10,000 simulated values, and not for the 40 observed.
    half_width = stats.t.ppf(0.975, 199) * 2 / 100
    assert usual["width"] == pytest.approx(2 * half_width, rel=0.05)
    assert is_near(usual, "coverage", 2 * stats.norm.cdf(half_width / ERROR) - 1)
    assert is_near(usual, "content", 2 * stats.norm.cdf(half_width / ERROR) - 1)


def test_the_summary_follows_from_the_records(whole):
    own = whole.records[whole.records["method"] == "honest"]
    truth = whole.summary["truth"][0]
    held = (own["low"] <= truth) & (truth <= own["high"])
    assert list(own["macrorep"]) == list(range(56))
    assert whole.summary["coverage"][0] == pytest.approx(held.mean())
    assert whole.summary["coverage_se"][0] == pytest.approx(stats.sem(held))
    assert whole.summary["too_low"][0] == pytest.approx((own["high"] < truth).mean())


@pytest.mark.slow
def test_results_depend_on_the_key_and_not_on_the_batches(key, study, whole):
    pd.testing.assert_frame_equal(run(key, study, batch=7).summary, whole.summary, check_exact=True)
    other = run(jax.random.key(1), study, macroreps=4)
    assert not np.isin(other.records["estimate"], whole.records["estimate"]).any()


@pytest.mark.slow
def test_automatic_choices_see_the_same_data_as_the_compiled_path(key, study, whole):
    automatic = dataclasses.replace(study, methods=Method(draws=200, replications=4))
    found = run(key, automatic, macroreps=8).records
    compiled = whole.records[whole.records["method"] == "honest"][:8]
    noise = math.sqrt(2 * (ERROR**2 + 4 / 200) / 200)
    assert np.abs(found["estimate"].to_numpy() - compiled["estimate"].to_numpy()).max() < 4 * noise
    assert set(found["dependence"]) == {"independent"}


@pytest.mark.slow
def test_a_failing_macroreplication_is_recorded_and_the_rest_go_on(key):
    """So few cells are kept that some data sets have none."""
    problem, method = dataclasses.replace(MEAN, missing=0.97), Method(draws=200, replications=4)
    found = run(key, Study(problem, 40, method, macroreps=12))
    failed = found.records.dropna(subset="error")
    assert 0 < len(failed) == found.summary["failed"][0] == 12 - found.summary["macroreps"][0]
    assert len(failed) < 12 and "demand" in failed["error"].iloc[0]
    assert any(f"{len(failed)} macro-replications of 12 failed" in note for note in found.notes)
    holds = (found.records["low"] <= MEAN.truth) & (MEAN.truth <= found.records["high"])
    assert found.summary["coverage"][0] == pytest.approx(holds.sum() / 12)


def test_runs_that_could_move_an_answer_fail_its_macroreplication():
    means, method = np.linspace(0, 1, 100), Method()
    estimate = Estimate(means, (0.1, 0.9), 0.0, 0.0)
    few, many = (interval_record(method, estimate, means, lost, 1000, 0.95) for lost in (1, 50))
    assert few["estimate"] == pytest.approx(0.5) and "50 of 1,000 runs" in many["error"]


def test_a_rough_truths_error_is_in_the_scores_errors():
    """Every interval holds 0, but a truth that is uncertain by 1 may lie outside them all."""
    records = pd.DataFrame({"macrorep": range(4), "true_model_mean": [-(3**0.5), 3**0.5] * 2})
    records = records.assign(method="m", estimate=[-0.1, 0.1] * 2, low=-1.0, high=1.0)
    problem = dataclasses.replace(MEAN, truth=None)
    rows, notes = IntervalCell(Study(problem), problem, 40).summarise(records)
    inside = stats.norm.cdf(1) - stats.norm.cdf(-1)
    assert (rows["m"]["coverage"], rows["m"]["truth_se"], notes) == (1, pytest.approx(1), [])
    assert rows["m"]["coverage_se"] == pytest.approx(math.sqrt(inside * (1 - inside)), abs=0.01)


def test_a_study_in_which_nothing_works_is_an_error(key):
    with pytest.raises(ji.InputError, match=r"Every macro-replication failed.*gamma"):
        run(key, Study(MEAN, 40, Method(marginals="gama"), macroreps=2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Study([]), "at least one problem"),
        (lambda: Study([MEAN, MEAN]), "comes twice"),
        (lambda: Study(MEAN, rows=[30, 2]), "at least 3"),
        (lambda: Study(MEAN, methods="default"), "Expected a jaxinput.studies.Method"),
        (lambda: Method(interval="shrink"), "Did you mean 'shrinkage'"),
        (lambda: Problem("p", stats.norm(), MEAN.simulator), "one InputModel"),
        (lambda: dataclasses.replace(MEAN, missing=1), "between 0 and 1"),
        (lambda: run(jax.random.key(0), "calibraton"), "Did you mean 'calibration'"),
        (lambda: run(jax.random.key(0), Study(MEAN), full=True), "Only a built-in"),
        (
            lambda: run(
                jax.random.key(0), Study(Problem("p", MODEL, lambda k, x: {"a": 0, "b": 1}))
            ),
            "Name one as the output",
        ),
    ],
)
def test_a_bad_definition_is_refused_before_any_work(build, message):
    with pytest.raises(ji.InputError, match=message):
        build()


@pytest.mark.long
def test_the_calibrations_stated_truths_agree_with_simulation(key):
    for problem in (each for each in problems() if each.truth is not None):
        result = ji.quantify(key, problem.model, problem.simulator, 100, draws=20_000, level=0.9999)
        low, high = result[problem.output or "value"].interval
        assert low < problem.truth < high, problem.name
