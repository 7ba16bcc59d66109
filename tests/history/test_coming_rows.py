"""A history is carried on from its last row, at its level today."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import jaxinput as ji
from tests.history.shop import shop, totals
from tests.logs.systems import RUSH, Clinic, read

KEY = jax.random.key(0)
FRAME, MEANS = shop(228)
PAST = FRAME[:200]


def codes(source):
    return {note.code for note in source.notes}


@pytest.fixture(scope="module")
def posterior():
    return ji.fit(KEY, PAST)


@pytest.fixture(scope="module")
def result(posterior):
    return ji.quantify(KEY, posterior, totals)


@pytest.fixture(scope="module")
def samples(posterior):
    return np.asarray(posterior.sample(KEY, 28, draws=600))


def test_samples_start_tomorrow_at_todays_level(samples):
    is_open = MEANS[200:, 0] > 0
    assert not samples[:, ~is_open].any()
    # A weekday's mean rests on 28 days that vary by 17%, and today's level on a line through all.
    error = 0.17 * np.sqrt(1 / 28 + 4 / 171)
    np.testing.assert_allclose(samples.mean(axis=0)[is_open], MEANS[200:][is_open], rtol=3 * error)


def test_whole_numbers_and_cases_stay_whole_and_columns_stay_together(samples):
    assert not (samples[..., 0] % 1).any() and not (samples[..., 1] % 6).any()
    saturday = np.flatnonzero(FRAME.date[200:].dt.day_of_week == 5)[0]
    mean = MEANS[200 + saturday] / [1, 6]
    truth = np.prod(1 + 50 / mean) ** -0.5
    assert np.corrcoef(samples[:, saturday].T)[0, 1] == pytest.approx(
        truth, abs=3 * (1 - truth**2) / 28**0.5
    )


def test_the_default_answer_is_for_the_coming_month(result):
    assert result.horizon == 28
    assert any("from 2024-07-21 to 2024-08-17" in note for note in result.notes)
    for name, truth, came in zip(
        result, MEANS[200:].sum(axis=0), FRAME[200:].iloc[:, 1:].sum(), strict=True
    ):
        output = result[name]
        assert output.range[0] <= output.interval[0] < truth < output.interval[1] <= output.range[1]
        assert output.range[0] < came < output.range[1] < 1.25 * truth
    with pytest.raises(ji.InputError, match="level as moving"):
        result["rolls"].expected_width(2)


def test_the_range_is_that_of_pooled_samples(result, samples):
    beyond = [np.mean(samples[..., 0].sum(axis=1) < end) for end in result["rolls"].range]
    error = np.sqrt(0.025 * 0.975 * (1 / 600 + 1 / 1000))
    np.testing.assert_allclose(beyond, [0.025, 0.975], atol=3 * error)


@pytest.mark.slow
def test_few_runs_give_much_the_same_answer(posterior, result):
    few = ji.quantify(KEY, posterior, totals, "28d", budget=100)["rolls"]
    width = np.ptp(result["rolls"].range)
    assert few.estimate == pytest.approx(result["rolls"].estimate, abs=width / 10)
    np.testing.assert_allclose(few.range, result["rolls"].range, atol=width / 2)


@pytest.mark.slow
def test_a_decision_is_for_the_coming_month(posterior, samples):
    def squared_error(key, sales, guess):
        return (sales[:, 0].mean() - guess) ** 2

    means = samples[..., 0].mean(axis=1)
    decision = ji.optimise(KEY, posterior, squared_error, bounds=(0, 500)).decision
    assert float(decision) == pytest.approx(
        float(means.mean()), abs=4 * float(means.std()) / 600**0.5
    )


@pytest.mark.slow
def test_the_long_run_answer_is_the_historys_mean():
    posterior = ji.fit(KEY, PAST[:196], outlook="long-run")
    sampled = np.asarray(posterior.sample(KEY, 28, draws=600))
    assert "level-moves" not in codes(posterior) and not sampled[:, 4].any()
    assert "date" not in ji.sample_frame(KEY, posterior, 7)
    error = float(sampled[..., 0].mean(axis=1).std()) / 600**0.5
    assert sampled[..., 0].mean() == pytest.approx(PAST.rolls[:196].mean(), abs=4 * error)


def test_a_saved_posterior_gives_the_same_rows_and_exports_carry_dates(
    posterior, samples, tmp_path
):
    ji.save(posterior, tmp_path / "shop.jxi")
    loaded = ji.load(tmp_path / "shop.jxi")
    np.testing.assert_array_equal(loaded.sample(KEY, 28, draws=600), samples)
    frame = ji.sample_frame(KEY, loaded, 9)
    assert frame.date.tolist() == FRAME.date[200:209].tolist()
    assert ((frame.rolls == 0) == (frame.date.dt.day_of_week == 6)).all()
    for name in ("rows.csv", "rows.xlsx"):
        ji.write_samples(KEY, loaded, 9, tmp_path / name)
        assert ji.read_table(tmp_path / name).origin.timeline.coming(1)[0] == FRAME.date[209]


@pytest.mark.slow
def test_float64_under_strict_promotion_gives_the_same_days(samples):
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        doubles = np.asarray(ji.fit(KEY, PAST).sample(KEY, 28, draws=600))
    error = samples.std(axis=0) * np.sqrt(2 / 600)
    assert doubles.dtype == np.float64
    assert (np.abs(doubles.mean(axis=0) - samples.mean(axis=0)) <= 4 * error).all()


def test_a_run_in_parts_keeps_its_weekdays(posterior):
    state = None
    parts = []
    for number in range(3):
        rows, state = posterior.model.component.run(jax.random.key(number), state, 10, 1)
        parts.append(rows[0, :, 0])
    np.testing.assert_array_equal(np.concatenate(parts)[:28] == 0, MEANS[200:, 0] == 0)


def test_a_table_with_no_drift_gets_the_answer_that_it_would_without_dates():
    values = np.random.default_rng(0).gamma(2, size=100)
    dated = ji.fit(KEY, pd.DataFrame({"date": FRAME.date[:100], "x": values}))
    plain = ji.fit(KEY, {"x": values})
    np.testing.assert_array_equal(dated.sample(KEY, 5, draws=5), plain.sample(KEY, 5, draws=5))


@pytest.mark.slow
def test_a_steady_series_goes_on_from_its_last_value():
    values = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=500))
    values = values[: 300 + values[300:].argmax() + 1]
    frame = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(values)), "x": values})
    posterior = ji.fit(KEY, frame)
    means = np.asarray(posterior.sample(KEY, 30, draws=1000)).mean(axis=0)[:, 0]
    # The last value's own score, and the coefficient, are each in doubt by about 0.2 here.
    np.testing.assert_allclose(
        means[[0, 2, 29]], values[-1] * 0.8 ** np.array([1, 3, 30]), atol=0.6
    )


@pytest.mark.slow
def test_levels_that_moved_together_go_on_together_and_negative_columns_shift():
    generator = np.random.default_rng(0)
    shared, own = 0.4 * generator.normal(size=(2, 400)).cumsum(axis=1)
    levels = np.column_stack([shared + 100, shared - 50, own + 100])
    future = np.asarray(
        ji.fit(KEY, levels + generator.normal(size=(400, 3))).sample(KEY, 90, draws=600)
    )
    np.testing.assert_allclose(future[:, :3].mean(axis=(0, 1)), levels[-1], atol=3 * 0.6)
    together, apart = stats.spearmanr(future.mean(axis=1)).statistic[0, 1:]
    assert together > 0.7 and abs(apart) < 3 / 26**0.5


@pytest.mark.slow
def test_a_yearly_cycle_is_carried_on_from_three_years_of_months():
    months = pd.date_range("2021-01-01", periods=54, freq="MS")
    means = np.array(100 + 60 * (months.month == 12) + 20 * np.sin(months.month * np.pi / 6))
    sales = means + 3 * np.random.default_rng(0).normal(size=54)
    posterior = ji.fit(KEY, pd.DataFrame({"date": months[:42], "sales": sales[:42]}))
    assert "yearly-cycle" in codes(posterior)
    foretold = np.asarray(posterior.sample(KEY, 12, draws=400)).mean(axis=0)[:, 0]
    np.testing.assert_allclose(foretold, means[42:], atol=4 * 3)


@pytest.mark.slow
def test_a_logs_arrivals_go_on_at_todays_level():
    growth = np.linspace(1, 2, 70)
    frame = Clinic(np.outer(growth, RUSH).ravel(), 0.01).frame(np.random.default_rng(0), 70)
    daily = RUSH.mean() * 24

    def arrivals(outlook):
        posterior = ji.fit(KEY, read(frame), outlook=outlook)
        rates = jax.vmap(lambda i: posterior.draw(KEY, i).marginals["interarrival"].rates.sum())
        return np.quantile(rates(np.arange(400)), [0.025, 0.975]) / daily

    low, high = arrivals("next")
    assert 1.7 < low < 2 + 14 / 69 < high < 2.8
    assert arrivals("long-run")[1] < 1.9
