"""An interval rests on the copula only as far as the data bear it out, wherever it is made."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.analysis.candidates import each_without_noise
from jaxinput.analysis.moments import RunMoments
from jaxinput.external import PythonSimulator, export_experiment, read_experiment

ANGLES = np.random.default_rng(0).uniform(0, 2 * np.pi, 200)
RING = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def corners(key, inputs):
    return (abs(inputs) > 0.6).all(axis=1).mean()


@pytest.fixture(scope="module")
def ring():
    return ji.fit(jax.random.key(0), RING)


def assert_the_bootstraps(output, draws):
    """An end that is read from n values has a standard error of 2.7 deviations over √n."""
    events = round(corners(None, RING) * 200)
    law = stats.beta(events, 200 - events)
    assert output.rests_on.startswith("the observed rows, since the data refute")
    assert output.interval == pytest.approx(
        law.interval(0.95), abs=4 * 2.7 * law.std() / draws**0.5
    )


@pytest.mark.slow
def test_a_refuted_copula_gives_way_to_the_rows_and_a_named_one_does_not(key, ring):
    assert_the_bootstraps(ji.quantify(key, ring, corners, 200)["value"], 500)
    named = ji.quantify(key, ji.fit(key, RING, dependence="gaussian"), corners, 200)["value"]
    assert named.rests_on == "the fitted copula (gaussian)"
    assert named.interval[0] > corners(None, RING)


@pytest.mark.slow
def test_the_copula_keeps_a_joint_extreme_that_no_row_has_shown(key):
    data = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], 60)
    # No row is high in both, though each column is high in some.
    limit = data.min(axis=1).max() + 0.05
    assert (data.max(axis=0) > limit).all()

    def upper_end(**options):
        posterior = ji.fit(key, data, **options)
        both = ji.quantify(key, posterior, lambda key, x: (x > limit).all(axis=1).mean(), 200)
        # The interval itself is bounded by the count of rows, under either model.
        return np.quantile(both["value"].draw_means, 0.975)

    truth = stats.multivariate_normal(cov=[[1, 0.3], [0.3, 1]], seed=0).cdf([-limit] * 2)
    assert upper_end(dependence="empirical") < truth < upper_end()


@pytest.mark.slow
def test_a_mean_that_every_row_bears_on_needs_no_copula(key):
    data = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 200)
    output = ji.quantify(key, ji.fit(key, data), lambda key, x: x.mean(), 200)["value"]
    assert output.rests_on.startswith("the observed rows, which show enough")
    means = data.mean(axis=1)
    textbook = stats.t.interval(0.95, 199, means.mean(), stats.sem(means))
    assert output.interval == pytest.approx(textbook, abs=4 * 2.7 * stats.sem(means) / 500**0.5)


@pytest.mark.slow
def test_a_plain_python_simulator_is_protected(key, ring):
    simulator = PythonSimulator(lambda seed, x: (abs(x) > 0.6).all(axis=1).mean(), workers=1)
    result = ji.quantify(key, ring, simulator, 1000, draws=400, replications=2)
    assert_the_bootstraps(result["value"], 200)


@pytest.mark.slow
def test_an_offline_experiment_is_protected(key, ring, tmp_path):
    export_experiment(key, ring, tmp_path, 500, draws=200)
    files = sorted(tmp_path.glob("inputs/*"))
    values = [corners(None, np.loadtxt(path, skiprows=1, delimiter=",")) for path in files]
    result = read_experiment(tmp_path, {"run": np.arange(len(values)) + 1, "value": values})
    assert_the_bootstraps(result["value"], 100)
    assert result["value"].replay is None


@pytest.mark.slow
def test_designs_are_compared_on_the_rows(key, ring):
    """Under the copula, the design whose cost is the share of corners would lose."""
    designs = {"corners": corners, "flat": lambda key, inputs: 0.3 + 0 * inputs.mean()}
    comparison = ji.compare(key, ring, designs, 200, minimise="value")
    assert comparison.contenders == ("corners",)
    assert_the_bootstraps(comparison.designs["corners"]["value"], 500)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_setting_is_optimised_on_the_rows(key, ring):
    """Under the copula the best setting is about 0.41."""

    def cost(key, inputs, setting):
        return jnp.mean((abs(inputs.prod(axis=1)) - setting) ** 2)

    terms = abs(RING.prod(axis=1))
    found = ji.optimise(key, ring, cost, 200, bounds=(0, 1))
    assert found.decision == pytest.approx(terms.mean(), abs=stats.sem(terms))


def test_noise_is_taken_out_of_each_model_however_far_apart_they_lie():
    generator, draws = np.random.default_rng(0), 4000
    truths = generator.normal(np.resize([0, 30], draws), 1)
    runs = truths[:, None] + generator.normal(0, 2, (draws, 4))
    pulled = each_without_noise(RunMoments.of(runs), np.arange(draws) % 2).reshape(-1, 2)
    # A mean has a variance of 2, half of it noise.
    np.testing.assert_allclose(pulled.var(axis=0), 1, atol=4 * 2 * (4 / draws) ** 0.5)
    np.testing.assert_allclose(pulled.mean(axis=0), [0, 30], atol=4 * (4 / draws) ** 0.5)
