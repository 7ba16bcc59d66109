import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal, stats

import jaxinput as ji
from jaxinput.dependence import Autoregressive, OwnLags
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.methods.time_series import choose_structure
from jaxinput.report.subject import Subject
from jaxinput.report.time_plots import autocorrelation_bands

ROWS = 1200
STEP = np.eye(4, k=-2)
STEP[:2] = [[0.5, 0.25, 0.25, -0.2], [-0.3, 0.4, 0.35, 0.2]]
INNOVATION = np.array([[1, 0.4], [0.4, 1]])
STATE = linalg.solve_discrete_lyapunov(STEP, linalg.block_diag(INNOVATION, np.zeros((2, 2))))
SPREADS = np.sqrt(np.diag(STATE)[:2])
DAYS = np.array(["Fri", "Sat", "Sun", "Mon", "Tue", "Wed", "Thu"])
RATES = np.array([4, 9, 0, 2, 2, 3, 3])


def known_series(generator, count):
    """A VARTA(2) of an exponential and a Poisson column, as (count, rows, 2)."""
    past, rows = generator.multivariate_normal(np.zeros(4), STATE, count), []
    for shock in generator.multivariate_normal(np.zeros(2), INNOVATION, (ROWS, count)):
        past = past @ STEP.T + np.pad(shock, ((0, 0), (0, 2)))
        rows.append(past[:, :2] / SPREADS)
    scores = np.stack(rows, axis=1)
    counts = np.searchsorted(stats.norm.ppf(stats.poisson(2).cdf(np.arange(14))), scores[..., 1])
    return np.stack([-stats.norm.logsf(scores[..., 0]), counts], axis=-1)


def smooth(generator, coefficient, shape):
    noise = generator.normal(size=shape)
    return signal.lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], noise, axis=0)


def patterns(values):
    values = np.reshape(values, (len(values), -1))
    return DataSet(ji.Table(values, tuple(map(str, range(values.shape[1]))))).patterns


def lagged(values, lag):
    inputs = values.shape[1]
    return np.corrcoef(values[lag:].T, values[: len(values) - lag].T)[:inputs, inputs:]


@pytest.fixture(scope="module")
def fitted():
    """The known series with gaps, beside a constant and a column that mirrors the first."""
    generator = np.random.default_rng(0)
    time, count = np.where(
        generator.random((ROWS, 2)) < 0.03, np.nan, known_series(generator, 1)[0]
    ).T
    data = {"time": time, "count": count, "flat": np.full(ROWS, 7), "mirror": -time}
    return ji.fit(jax.random.key(0), data)


@pytest.fixture(scope="module")
def drawn(fitted):
    def summary(index):
        model = fitted.draw(jax.random.key(1), index)
        return model.dependence, model.stack.map(lambda marginal: marginal.mean()).to_array()

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(summary))(np.arange(1024)))


@pytest.mark.slow
def test_a_second_order_series_with_counts_and_gaps_is_recovered(fitted, drawn):
    assert fitted.convergence.converged
    assert fitted.model.dependence.order == 2
    assert isinstance(fitted.model.dependence, Autoregressive)
    assert [column.kind for column in fitted.columns[:2]] == ["continuous", "discrete"]
    true = np.stack([STEP[:2, :2], STEP[:2, 2:]]) * SPREADS / SPREADS[:, None]
    coefficients = drawn[0].coefficients[..., :2, :]
    # A column and its mirror share their effect.
    own = np.stack([coefficients[..., 0] - coefficients[..., 3], coefficients[..., 1]], axis=-1)
    assert own.std(axis=0).max() < 0.05
    assert (abs(own.mean(axis=0) - true) < 3.5 * own.std(axis=0)).all()
    same_row = np.asarray(fitted.correlation)[:, 0, 1]
    assert abs(same_row.mean() - STATE[0, 1] / SPREADS.prod()) < 3.5 * same_row.std()
    assert sum("autocorrelated" in note for note in fitted.notes) == 1
    assert any("time series of order 2, which intervals allow for" in note for note in fitted.notes)


def test_every_draw_is_stationary_with_unit_variance(drawn):
    for coefficients, factor in zip(drawn[0].coefficients, drawn[0].factor, strict=True):
        step = np.vstack([np.hstack(coefficients), np.eye(4, 8)])
        assert abs(np.linalg.eigvals(step)).max() < 1
        shocks = linalg.block_diag(factor @ factor.T, np.zeros((4, 4)))
        np.testing.assert_allclose(np.diag(linalg.solve_discrete_lyapunov(step, shocks)), 1, 1e-3)


def test_the_marginals_are_as_uncertain_as_a_series_leaves_them(drawn):
    means = known_series(np.random.default_rng(1), 1000).mean(axis=1)
    # Independent rows would leave less than half as much doubt.
    assert (means.std(axis=0) > 2 * np.sqrt([1 / ROWS, 2 / ROWS])).all()
    # One series gives its long-run standard deviation to about an eighth.
    np.testing.assert_allclose(drawn[1][:, :2].std(axis=0), means.std(axis=0), rtol=0.35)
    together = np.corrcoef(drawn[1][:, :2].T)[0, 1]
    assert together == pytest.approx(np.corrcoef(means.T)[0, 1], abs=0.2)


def test_a_constant_and_a_mirror_stay_so(key, fitted):
    rows = np.asarray(fitted.model.sample(key, 500))
    assert (rows[:, 2] == 7).all()
    assert stats.spearmanr(rows[:, 0], rows[:, 3]).statistic < -0.9999


@pytest.mark.long
def test_a_posterior_in_time_survives_a_file(fitted, weekly, tmp_path):
    for posterior in (fitted, weekly):
        ji.save(posterior, tmp_path / "series.jxi")
        loaded = ji.load(tmp_path / "series.jxi")
        same = jax.tree.map(lambda a, b: np.array_equal(a, b, equal_nan=True), loaded, posterior)
        assert jax.tree.all(same)


@pytest.mark.long
def test_the_plotted_band_holds_a_series_that_is_modelled_and_no_other(key, fitted):
    observed, band = autocorrelation_bands(Subject(fitted), [0, 1])
    assert observed[0, 1] == pytest.approx(
        pd.Series(fitted.observations[:, 1]).autocorr(), abs=0.03
    )
    assert ((band.low < observed) & (observed < band.high)).mean() > 0.8
    ignoring = ji.fit(key, np.asarray(fitted.observations)[:, :2], dependence="independent")
    observed, band = autocorrelation_bands(Subject(ignoring), [0, 1])
    assert (observed[:3] > band.high[:3]).all()
    assert band.high.mean() == pytest.approx(1.96 / ROWS**0.5, rel=0.1)
    assert len(ji.report.plot_autocorrelation(ignoring, "x1").axes) == 1


@pytest.fixture(scope="module")
def weekly():
    """Counts by weekday, with none on Sundays, over two base series that go their own ways."""
    generator = np.random.default_rng(2)
    scores = np.column_stack([smooth(generator, r, 700) for r in (0.7, 0.0)])
    counts = stats.poisson(np.resize(RATES, 700)[:, None] + 1e-12).ppf(stats.norm.cdf(scores))
    frame = pd.DataFrame({"day": np.resize(DAYS, 700), "fish": counts[:, 0], "lamb": counts[:, 1]})
    return ji.fit(jax.random.key(0), frame, season="day")


@pytest.mark.slow
def test_a_column_can_name_the_season(key, weekly):
    assert weekly.names == ("fish", "lamb")
    assert any("They repeat every 7" in n for n in weekly.notes)
    assert not any("periodic" in note for note in weekly.notes)
    assert isinstance(weekly.model.dependence, OwnLags)
    base = weekly.model.correlation("base", lag=1)
    np.testing.assert_allclose(np.diag(base), [0.7, 0], atol=3.5 / 700**0.5)

    weeks = np.asarray(weekly.sample(key, 7 * 400, draws=200)).reshape(200, 400, 7, 2)
    observed = np.asarray(weekly.observations).reshape(100, 7, 2)
    assert (weeks[:, :, 2] == 0).all()
    means = weeks.mean(axis=1)
    assert (abs(means.mean(axis=0) - observed.mean(axis=0)) <= 4 * stats.sem(means)).all()
    # Days a week apart are all but independent, and neighbouring days' means err together.
    expected = observed.std(axis=0) * np.sqrt(1 / 100 + 1 / 400)
    np.testing.assert_allclose(means.std(axis=0), expected, rtol=0.3, atol=1e-9)
    assert np.corrcoef(means[:, 4, 0], means[:, 5, 0])[0, 1] > 0.5


@pytest.mark.slow
def test_seasons_without_memory_get_a_gaussian_copula_within_them(key):
    generator = np.random.default_rng(3)
    scores = generator.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], 600)
    counts = stats.poisson(np.resize([0.7, 6], 600)[:, None]).ppf(stats.norm.cdf(scores))
    posterior = ji.fit(key, counts, period=2)
    assert np.corrcoef(counts.T)[0, 1] > 0.3
    assert posterior.dependence.name == "gaussian"
    draws = np.asarray(posterior.correlation)[:, 0, 1]
    assert abs(draws.mean() + 0.5) < 3.5 * draws.std() < 0.2


def test_independent_rows_are_hardly_ever_taken_for_a_series():
    generator = np.random.default_rng(4)
    tables = (
        generator.poisson(generator.gamma(1, size=(rows, 1)), (rows, 3)) for rows in [40, 200] * 500
    )
    assert sum(patterns(table).is_series for table in tables) <= stats.poisson.ppf(0.999, 2)


def test_a_short_history_is_a_series_on_less_evidence():
    generator = np.random.default_rng(6)

    def found(memory, rows):
        noise = generator.normal(size=(400, rows + 30))
        series = signal.lfilter([1], [1, -memory], noise)[:, 30:]
        return sum(patterns(np.exp(each)).is_series for each in series)

    assert found(0, 30) <= stats.poisson.ppf(0.999, 0.01 * 400)
    # At the rate of the other checks, a sixth of the first would be found, and 83% of the second.
    assert found(0.7, 30) > 0.6 * 400
    assert found(0.5, 100) > 0.9 * 400


def test_sorted_and_copied_rows_are_no_series_though_smooth_ones_are():
    generator = np.random.default_rng(5)
    pair = generator.normal(size=(300, 2))
    for values in (
        pair[pair[:, 1].argsort()],
        pair[pair.sum(axis=1).argsort()],
        np.sort(generator.random((5, 60))).ravel(),
        np.repeat([2, 1, 3], [50, 30, 20]),
    ):
        assert patterns(values).sorted_by
        assert not patterns(values).is_series
    copied = patterns(np.column_stack([np.resize([3, 0, 4, 1, 1, 2], 300), pair[:, 0]]))
    assert (copied.repeating, copied.is_series) == (["'0' (6 rows)"], False)
    every_other = signal.lfilter([1], [1, 0, -0.6], pair[:, 0])
    with_hours = np.column_stack([np.arange(960) % 24, smooth(generator, 0.6, 960)])
    for values in (pair.cumsum(axis=0), np.sin(np.arange(300) / 20), every_other, with_hours):
        assert patterns(values).is_series


def test_many_columns_and_few_rows_never_get_cross_lags():
    generator = np.random.default_rng(6)
    scores = generator.normal(size=(2001, 12))
    # Each column follows its neighbour's past, which only cross-lags can say.
    scores = stats.zscore(scores[1:] + np.roll(scores[:-1], 1, axis=1))
    assert choose_structure(scores, range(1, 6)).cross_lags
    assert not choose_structure(scores[:100], range(1, 6)).cross_lags


NOISE = np.random.default_rng(7).normal(size=(60, 30))


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (NOISE, {"dependence": ji.TimeSeries(cross_lags=True)}, "30 coefficients, and 60 rows"),
        (NOISE[:, 0], {"dependence": ji.TimeSeries(order=30)}, "at least 90 rows"),
        (np.sort(NOISE[:, 0]), {"dependence": "varta"}, "sorted by 'x0'"),
        (NOISE[:, 0], {"period": 30}, "shortest has 2 rows"),
        (NOISE[:, 0], {"period": 1}, "at least 2"),
        (NOISE[:, :2], {"period": 2, "season": "x0"}, "not both"),
        (np.c_[NOISE[:, 0], [np.nan, *[0, 1] * 29, 0]], {"season": "x1"}, "empty in data row 1"),
        (np.where(np.arange(60) % 2, np.nan, NOISE[:, 0]), {"period": 2}, "no value in season 2"),
    ],
)
def test_what_cannot_be_fitted_in_time_is_refused(key, data, options, cause):
    with pytest.raises(ji.InputError, match=cause):
        ji.fit(key, data, **options)


def test_the_command_reads_a_season_from_text(command, tmp_path):
    counts = np.random.default_rng(8).poisson(np.resize(RATES, 70))
    pd.DataFrame({"day": np.resize(DAYS, 70), "n": counts}).to_csv(tmp_path / "n.csv", index=False)
    found = command("fit", tmp_path / "n.csv", "--columns", "n", "--season", "day", "--json").json
    assert [column["name"] for column in found["columns"]] == ["n"]
    assert any("Each of 7 seasons" in note for note in found["notes"])
    refused = command("fit", tmp_path / "n.csv", "--order", 2, "--dependence", "gaussian")
    assert (refused.code, "--order is for a time series" in refused.err) == (2, True)


@pytest.mark.long
def test_the_geyser_is_matched_in_pearson_and_a_fit_on_ranks_says_what_it_misses(key, shared_data):
    posterior = ji.fit(key, ji.read_table(shared_data / "geyser.csv"))
    by_ranks = posterior.model.correlation(lag=1)[0, 1]
    assert by_ranks == pytest.approx(0.68, abs=0.03)
    assert any(f"({by_ranks:.2f} where the data have 0.89)" in note for note in posterior.notes)
    matched = ji.models.match_pearson(posterior.model, posterior.observations)
    rows = np.asarray(matched.sample(key, 50_000))
    found = [*np.diag(lagged(rows, 1)), lagged(rows, 0)[0, 1], lagged(rows, 1)[0, 1]]
    np.testing.assert_allclose(found, [-0.703, -0.659, -0.645, 0.888], atol=0.05)
    assert not any("misses" in note for note in matched.notes)


@pytest.mark.long
def test_a_week_of_seasons_gives_the_restaurants_weekly_autocorrelation(key, shared_data):
    table = ji.read_table(shared_data / "yaz_target.csv")
    rows = np.asarray(ji.fit(key, table, period=7).model.sample(key, 35_000))
    np.testing.assert_allclose(np.diag(lagged(rows, 7)), np.diag(lagged(table.values, 7)), atol=0.1)
