"""No answer rests on a copula that the data refute, or on chains that did not converge."""

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import jaxinput as ji
from jaxinput.inference.methods.automatic import Automatic

ROWS = 300


def warnings(posterior):
    return {note.code for note in posterior.notes if note.severity == "warning"}


@pytest.fixture(scope="module")
def valley():
    """Power rises and falls with heat, and no copula can. The heat is in whole degrees."""
    generator = np.random.default_rng(0)
    heat = generator.integers(-3, 4, ROWS)
    data = {"heat": heat, "power": heat**2 + generator.normal(size=ROWS) / 2}
    return data, ji.fit(jax.random.key(0), data)


def test_a_refuted_copula_gives_no_density(valley):
    model = valley[1].model
    for operation in (model.log_prob, model.to_numpyro().log_prob):
        with pytest.raises(ji.InputError, match=r'observed rows.*dependence="gaussian"'):
            operation(np.array([0.0, 9.0]))
    with pytest.raises(ji.InputError, match="sample_correlation"):
        model.correlation()


def test_conditional_samples_are_of_the_rows_that_hold_the_value(key, valley):
    data, posterior = valley
    for heat in (-3, 0):
        power = np.asarray(posterior.model.sample(key, 4000, given={"heat": heat}), float)[:, 1]
        observed = data["power"][data["heat"] == heat]
        assert power.mean() == pytest.approx(observed.mean(), abs=4 * stats.sem(power))
    with pytest.raises(ji.InputError, match="under 5 of them hold the given 'power'"):
        posterior.model.sample(key, 4000, given={"power": 4.0})


@pytest.mark.parametrize("method", ["sobol", "antithetic"])
def test_designs_are_of_the_rows(key, valley, method):
    data, posterior = valley
    heat, power = np.asarray(posterior.model.sample(key, 2048, method=method), float).T
    assert abs(power - heat**2).max() <= abs(data["power"] - data["heat"] ** 2).max() + 1e-4
    assert power.mean() == pytest.approx(data["power"].mean(), abs=4 * stats.sem(power))


def test_gradients_are_of_the_rows(key, valley):
    data, posterior = valley

    def loss(weight, model):
        def simulate(key, inputs):
            return (inputs[0, 1] - weight * inputs[0, 0] ** 2) ** 2

        return ji.models.expectation(key, model, simulate)

    slopes = -2 * data["heat"] ** 2 * (data["power"] - 0.5 * data["heat"] ** 2)
    slope = jax.grad(loss)(0.5, posterior.model)
    assert slope == pytest.approx(slopes.mean(), abs=4 * slopes.std() / np.sqrt(10_000))

    def with_rate(rate):
        marginals = [ji.marginals.Poisson(rate), ji.marginals.Exponential()]
        return loss(0.5, ji.InputModel(marginals, posterior.model.dependence))

    with pytest.raises(ji.InputError, match="gradient for a discrete input"):
        jax.grad(with_rate)(3.0)


def test_what_the_rows_mend_draws_no_warning(valley):
    assert not warnings(valley[1])


@pytest.mark.slow
@pytest.mark.optimised
def test_a_turn_is_found_among_more_columns_than_the_whole_is_judged_on(key, valley):
    values = np.column_stack(
        [np.random.default_rng(1).normal(size=(ROWS, 30)), *valley[0].values()]
    )
    posterior = ji.fit(key, values)
    drawn = np.asarray(posterior.model.sample(key, 2000), float)
    assert np.corrcoef(drawn[:, 30] ** 2, drawn[:, 31])[0, 1] > 0.9
    assert not warnings(posterior)


def rare_flags(seed):
    """Chains need thousands of sweeps for two rare flags that go together."""
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 1000) > 1.2


def test_named_chains_that_do_not_converge_are_refused(key):
    with pytest.raises(ji.InputError, match=r"did not converge.*max_sweeps"):
        ji.fit(key, rare_flags(0), dependence=ji.RankGibbs(max_sweeps=256))


def test_the_rows_stand_in_for_chains_that_do_not_converge(key):
    flags = rare_flags(0)
    posterior = ji.fit(key, flags, dependence=Automatic(max_sweeps=256))
    assert posterior.convergence is None and not warnings(posterior)
    both = np.asarray(posterior.model.sample(key, 40_000), float).all(axis=1)
    assert both.mean() == pytest.approx(flags.all(axis=1).mean(), abs=4 * stats.sem(both))


def test_without_chains_gaps_are_filled_from_like_rows(key):
    flags, generator = rare_flags(1), np.random.default_rng(2)
    is_gap = generator.random(len(flags)) < np.where(flags[:, 0], 0.6, 0.1)
    data = np.column_stack([flags[:, 0], np.where(is_gap, np.nan, flags[:, 1])])
    posterior = ji.fit(key, data, dependence=Automatic(max_sweeps=256))
    assert posterior.convergence is None
    # With the first flag always seen, the likeliest share is that of the seen cells by flag.
    by_flag = [np.nanmean(data[flags[:, 0] == first, 1]) for first in (False, True)]
    likeliest = np.where(flags[:, 0], by_flag[1], by_flag[0]).mean()
    shares = np.asarray(posterior.sample(key, 4000, draws=128), float)[..., 1].mean(axis=1)
    assert likeliest - np.nanmean(data[:, 1]) > 2 * shares.std()
    assert shares.mean() == pytest.approx(likeliest, abs=shares.std())


@pytest.mark.slow
def test_a_real_series_whose_chains_fail_is_answered_from_its_stretches(key, shared_data):
    table = ji.read_table(shared_data / "bike_days.csv")
    steady = {"outlook": "long-run", "cycle": "none"}
    posterior = ji.fit(key, table, dependence=Automatic(max_sweeps=256), **steady)
    assert posterior.convergence is None and posterior.dependence.is_serial
    casual = np.asarray(posterior.model.sample(key, 20_000), float)[:, table.names.index("casual")]
    observed = np.corrcoef(table["casual"][1:], table["casual"][:-1])[0, 1]
    assert np.corrcoef(casual[1:], casual[:-1])[0, 1] == pytest.approx(observed, abs=0.05)


def test_a_series_too_wide_for_a_process_keeps_its_memory(key):
    generator = np.random.default_rng(3)
    level = signal.lfilter([0.6], [1, -0.8], generator.normal(size=200))
    values = generator.binomial(3, special.expit(level)[:, None], (200, 301))
    posterior = ji.fit(key, values)
    totals = np.asarray(posterior.model.sample(key, 5000), float).sum(axis=1), values.sum(axis=1)
    drawn, observed = (np.corrcoef(total[1:], total[:-1])[0, 1] for total in totals)
    # Each stretch of 25 rows has a seam, and 5,000 rows leave an error of 0.01.
    assert drawn == pytest.approx(observed * 24 / 25, abs=0.04)
    assert "autocorrelated" not in warnings(posterior)


@pytest.mark.parametrize(("rows", "copies"), [(60, 2), (45, 3.5)])
def test_a_table_that_was_pasted_twice_is_refused(key, rows, copies):
    values = np.random.default_rng(4).normal(size=(rows, 2))
    pasted = np.resize(values, (int(rows * copies), 2))
    with pytest.raises(ji.InputError, match=f"first {rows} rows over and over"):
        ji.fit(key, pasted)
    assert ji.fit(key, pasted, dependence="empirical").rows == len(pasted)


@pytest.mark.slow
@pytest.mark.optimised
def test_gibbs_chains_run_until_they_settle(key):
    def given(other):
        return lambda key, known: 0.97 * known[other] + 0.0591**0.5 * jax.random.normal(key)

    conditionals, start = {"a": given("b"), "b": given("a")}, {"a": 5, "b": 5}
    rows = np.asarray(ji.models.from_conditionals(conditionals, start=start).sample(key, 2000))
    assert rows[:, 0].mean() == pytest.approx(0, abs=4 / np.sqrt(2000))


@pytest.mark.slow
def test_a_slow_drift_widens_the_interval_for_the_mean(key):
    """The level changes every 200 rows, under noise that hides it from a short autoregression."""
    generator, levels, step = np.random.default_rng(5), 24, 200
    errors = []
    for _ in range(6):
        level = 0.2 * generator.normal(size=levels).repeat(step)
        series = level + generator.normal(size=len(level))
        posterior = ji.fit(key, series, dependence=ji.TimeSeries(order=1))
        means = np.asarray(posterior.sample(key, 20_000, draws=64), float).mean(axis=(1, 2))
        errors.append(means.std())
    truth = np.sqrt(0.2**2 / levels + 1 / (levels * step))
    # Each estimate has 11 degrees of freedom. Ignoring the drift gives under 0.4 of the truth.
    assert np.mean(errors) == pytest.approx(truth, rel=3 / np.sqrt(2 * 11 * len(errors)))
