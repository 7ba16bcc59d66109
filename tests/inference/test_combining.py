"""Separate data sets and specified models, side by side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxinput as ji

GENERATOR = np.random.default_rng(0)
FEW, MANY = GENERATOR.normal(10, 2, 10), GENERATOR.normal(5, 3, 1000)
# The width between 2.5% quantiles of 1,000 draws has a relative standard error of 3%.
WIDTH_TOLERANCE = 0.12


def means(key, inputs):
    few, many = inputs.mean(axis=0)
    return {"few": few, "many": many, "both": few + 6 * many}


def student_width(values):
    return 2 * stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


def codes(found):
    return {note.code: note for note in found.notes}


@pytest.fixture(scope="module")
def unequal():
    return ji.fit(jax.random.key(0), {"few": FEW, "many": MANY})


@pytest.fixture(scope="module")
def result(unequal):
    return ji.quantify(jax.random.key(0), unequal, means, 500)


def test_each_data_set_is_judged_by_its_own_count(unequal, result):
    assert {"unequal-lengths", "separate-sources"} <= codes(unequal).keys()
    assert 0.9 < np.ptp(result["few"].interval) / student_width(FEW) < 1.3
    assert np.ptp(result["many"].interval) == pytest.approx(
        student_width(MANY), rel=WIDTH_TOLERANCE
    )
    # Cochran and Cox weight each Student's quantile by its variance.
    variances = np.array([stats.sem(FEW), 6 * stats.sem(MANY)]) ** 2
    score = np.average(stats.t.ppf(0.975, [9, 999]), weights=variances)
    expected = 2 * score * variances.sum() ** 0.5
    assert np.ptp(result["both"].interval) == pytest.approx(expected, rel=WIDTH_TOLERANCE)
    both = result["both"]
    assert both.shares["few"] == pytest.approx(
        variances[0] / variances.sum(), abs=4 * both.share_errors["few"]
    )


@pytest.mark.slow
def test_a_column_that_is_mostly_gaps_is_judged_by_its_own_count(key):
    padded = {"few": np.append(FEW, np.full(990, np.nan)), "many": MANY}
    found = ji.quantify(key, ji.fit(key, padded, dependence="independent"), means, 500)
    assert 0.9 < np.ptp(found["few"].interval) / student_width(FEW) < 1.3
    assert np.ptp(found["many"].interval) == pytest.approx(student_width(MANY), rel=WIDTH_TOLERANCE)


@pytest.mark.slow
def test_rows_are_needed_only_where_they_help(result):
    """Student's interval is halved by going from 10 rows to 33, and from 1,000 to 4,000."""
    few, many = (result[name] for name in ("few", "many"))
    assert few.rows_needed(np.ptp(few.interval) / 2) - 1000 == pytest.approx(33, rel=0.25)
    assert many.rows_needed(np.ptp(many.interval) / 2) - 10 == pytest.approx(4000, rel=0.25)


@pytest.mark.slow
def test_a_difference_is_judged_by_the_data_that_it_turns_on(key, unequal):
    designs = {
        "with": lambda key, x: x.sum(axis=1).mean(),
        "without": lambda key, x: x[:, 0].mean(),
    }
    found = ji.compare(key, unequal, designs, 500, minimise="value").differences["with", "without"]
    assert np.ptp(found.interval) == pytest.approx(student_width(MANY), rel=WIDTH_TOLERANCE)


@pytest.mark.slow
def test_options_go_to_the_data_set_that_has_their_column(key):
    hours = GENERATOR.weibull(2, 40)
    data = {"hours": hours.clip(max=1), "count": [1, 2, 2, 3] * 3, "running": hours > 1}
    posterior = ji.fit(key, data, {"hours": "exponential"}, censored="running")
    assert [(c.name, c.marginal) for c in posterior.columns] == [
        ("hours", "exponential"),
        ("count", "empirical"),
    ]
    expected = hours.clip(max=1).sum() / (hours <= 1).sum()
    assert posterior.model.marginals["hours"].mean() == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ji.InputError, match="Unknown column 'hour'"):
        ji.fit(key, data, {"hour": "exponential"})
    with pytest.raises(ji.InputError, match="In the data set 'one': One row"):
        ji.fit(key, {"one": [1.0], "few": FEW})


@pytest.mark.slow
def test_a_specified_input_is_taken_as_exact(key):
    expert = ji.InputModel({"repair": stats.uniform(2, 4)})
    posterior = ji.combine({"door": ji.fit(key, {"few": FEW}), "expert": expert})
    assert codes(posterior)["taken-as-exact"].facts["columns"] == ("repair",)
    found = ji.quantify(key, posterior, lambda key, x: x.sum(axis=1).mean(), 500)
    assert found.estimate == pytest.approx(FEW.mean() + 4, abs=4 * stats.sem(FEW) / 1000**0.5)
    assert 0.9 < np.ptp(found.interval) / student_width(FEW) < 1.3
    assert found.shares["repair"] == 0
    assert found["value"].split_budget(7, {"door": 1}).rows == {"door": 7}


def test_names_that_clash_are_told_apart(key):
    part = ji.fit(key, {"time": FEW})
    inner = ji.combine({"door": part, "desk": part})
    assert inner.names == ("door_time", "desk_time")
    outer = ji.combine({"old": inner, "door": part})
    assert outer.names == ("door_time", "desk_time", "time")
    assert codes(outer)["separate-sources"].facts["sources"] == ("old/door", "desk", "door")
    with pytest.raises(ji.InputError, match="two or more"):
        ji.combine({"door": part, "desk": FEW})


@pytest.mark.slow
def test_series_that_were_fitted_with_one_key_do_not_err_together(key):
    noises = np.random.default_rng(1).normal(size=(2, 200))
    parts = [ji.fit(key, {"x": signal.lfilter([1], [1, -0.7], noise)}) for noise in noises]
    drawn = ji.combine(dict(zip("ab", parts, strict=True))).sample(key, 1000, draws=1000)
    assert abs(np.corrcoef(jnp.mean(drawn, axis=1).T)[0, 1]) < 4 / 1000**0.5


@pytest.mark.slow
def test_chain_options_hold_where_there_are_seasons(key):
    values = GENERATOR.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 96).round()
    default, demanding = (
        ji.fit(key, values, dependence=ji.RankGibbs(effective_draws=n), period=3) for n in (1, 800)
    )
    assert default.convergence.sweeps < demanding.convergence.sweeps


@pytest.mark.slow
def test_the_command_takes_a_specification_beside_data(command, tmp_path):
    data, spec = tmp_path / "door.csv", tmp_path / "expert.toml"
    data.write_text("few,other\n" + "".join(f"{value},1\n" for value in FEW))
    spec.write_text('version = 1\n[inputs.repair]\nfamily = "uniform"\nlow = 2\nhigh = 6\n')
    found = command("quantify", data, spec, "--columns", "few", "--formula", "few+repair", "--json")
    assert found.json["outputs"]["value"]["estimate"] == pytest.approx(FEW.mean() + 4, abs=0.1)
    assert "taken-as-exact" in [note["code"] for note in found.json["note_details"]]
