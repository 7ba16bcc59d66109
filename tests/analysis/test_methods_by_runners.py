"""Every interval method, with every runner, on a mean whose interval is known."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.analysis.experiment import Experiment
from jaxinput.external import Program, PythonSimulator, export_experiment, read_experiment
from jaxinput.runtime.method_names import INTERVAL_METHODS
from jaxinput.simulation.runners.draws import Draws, split_key
from jaxinput.simulation.runners.plans import under_draws

DATA = np.random.default_rng(0).normal(10, 2, 40)
HORIZON, DRAWS, LEVEL = 200, 120, 0.8
RUNNERS = ("compiled", "processes", "program", "dask", "offline")
pytestmark = pytest.mark.slow


def first_mean(key, inputs):
    return inputs[:, 0].mean()


@pytest.fixture(scope="module")
def posterior():
    return ji.fit(jax.random.key(0), DATA, dependence="independent")


@pytest.fixture(scope="module")
def simulators():
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        yield {
            "compiled": ji.simulators.Formula("x0"),
            "processes": PythonSimulator(lambda seed, inputs: inputs[:, 0].mean(), workers=1),
            "program": Program(["awk", "NR > 1 { t += $1 } END { print t / (NR - 1) }"]),
            "dask": PythonSimulator(lambda seed, inputs: inputs[:, 0].mean(), client=client),
        }


@pytest.fixture(scope="module")
def exported(posterior, tmp_path_factory):
    def export(budget):
        folder = tmp_path_factory.mktemp("experiment")
        export_experiment(jax.random.key(0), posterior, folder, HORIZON, draws=DRAWS, budget=budget)
        means = [np.loadtxt(path, skiprows=1).mean() for path in sorted(folder.glob("inputs/*"))]
        return folder, {"run": np.arange(len(means)) + 1, "value": means}

    return export(None), export(DRAWS)


def expected_error(method, runs):
    """The standard error behind the interval, from the textbook."""
    inputs, noise = stats.sem(DATA) ** 2, DATA.var() / HORIZON
    variances = {
        "direct": inputs + noise / 2,
        "two-level": inputs + noise,
        "posterior-mean": (inputs + noise / 2) / DRAWS,
        "plug-in": noise / runs,
    }
    return variances.get(method, inputs) ** 0.5


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize("method", INTERVAL_METHODS)
def test_a_method_gives_its_interval(key, posterior, simulators, exported, method, runner):
    is_regression = method == "regression"
    if runner == "offline":
        result = read_experiment(*exported[is_regression], level=LEVEL, method=method)
    else:
        sizes = {"draws": DRAWS, "replications": None if is_regression else 2, "budget": DRAWS}
        result = ji.quantify(
            key, posterior, simulators[runner], HORIZON, level=LEVEL, method=method, **sizes
        )
    assert (result.method, result.failures) == (method, ())
    error = expected_error(method, result.runs)
    is_of_a_mean = method in ("plug-in", "posterior-mean")
    assert result.estimate == pytest.approx(
        DATA.mean(), abs=4 * error / (1 if is_of_a_mean else DRAWS**0.5)
    )
    # From n values, the relative error of an 80% range is 0.9/√n, and of a deviation less.
    tolerance = 4 * 0.9 / min(DRAWS, result.runs) ** 0.5
    assert np.ptp(result.interval) == pytest.approx(2 * stats.norm.ppf(0.9) * error, rel=tolerance)
    if method != "plug-in":
        assert result.shares["x0"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("runner", RUNNERS[:-1])
def test_a_record_holds_the_inputs_that_each_run_took(key, posterior, simulators, runner):
    system, _ = simulators[runner].bind(posterior.model)
    experiment = Experiment.of(Draws(posterior, split_key(key), HORIZON), system, DRAWS)
    record = experiment.sized(3, 2).runner.run(under_draws(np.array([4, 7, 9]), range(2)))
    assert (record.streams.tolist(), record.inputs.shape) == ([4, 7, 9], (3, 2, 1))
    np.testing.assert_allclose(record.outputs["value"], record.inputs[..., 0], rtol=1e-5)


def test_long_work_is_cut_into_records_without_changing_the_result(key, posterior, monkeypatch):
    def means(**options):
        found = ji.quantify(
            key, posterior, first_mean, HORIZON, draws=DRAWS, replications=60, **options
        )
        return [*found["value"].draw_means, *found["value"].plug_in_interval]

    whole = means(), means(quantile=0.5)
    monkeypatch.setattr("jaxinput.analysis.experiment._RECORD_VALUES", 100)
    np.testing.assert_allclose([means(), means(quantile=0.5)], whole, rtol=1e-6)
