"""What a plain-Python model can take from its stream, and read of its draw."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxinput as ji
from jaxinput.external import PythonSimulator, export_experiment
from jaxinput.simulation.external.stream import READ, Cursors, Request, Stream
from jaxinput.simulation.runners.parameters import answer
from tests.logs.systems import CIW_COLUMNS, NODES, RUSH, Clinic, ciw_log, read

ROWS = np.array([[1.0, 0, 10], [2, 1, 20], [3, 0, 30], [4, 1, 40]])


def stream_of(rows=ROWS, ask=lambda request: ROWS):
    cursors = Cursors(("interarrival", "kind", "service"), {"kind": ("a", "b")}, rows, ask)
    return Stream(cursors, None), cursors


def test_samplers_share_their_place_with_the_stream_and_with_copies():
    inputs, cursors = stream_of()
    service = inputs["service"]
    assert [service.sample(), copy.deepcopy(service).sample(), inputs.next("service")] == [
        10,
        20,
        30,
    ]
    assert service.sample(3).tolist() == [40, 10, 20]
    assert [inputs["kind"].sample(), inputs.next("kind")] == ["a", "b"]
    assert cursors.taken == [0, 2, 6]


def test_a_class_has_its_own_values_and_the_gaps_between_its_own_arrivals():
    inputs, cursors = stream_of()
    assert inputs["service"].given(kind="b").sample(3).tolist() == [20, 40, 20]
    assert inputs["interarrival"].given(kind="a").sample(3).tolist() == [1, 5, 5]
    assert cursors.taken == [5, 6, 6]
    with pytest.raises(LookupError, match="no class 'c', only a, b"):
        inputs["service"].given(kind="c")
    with pytest.raises(TypeError, match="simulation_time"):
        inputs["interarrival"].sample(12.5)


def test_a_column_whose_distribution_is_read_is_marked():
    inputs, cursors = stream_of(ask=lambda request: 7.0)
    assert inputs["service"].mean == 7
    assert cursors.taken == [0, 0, READ]


@pytest.fixture(scope="module")
def log():
    frame = Clinic(RUSH).frame(np.random.default_rng(0), 20)
    kinds = np.random.default_rng(1).choice(["long", "short"], len(frame))
    return frame.assign(kind=kinds, service=frame.service * np.where(kinds == "long", 1.5, 0.5))


@pytest.fixture(scope="module")
def posterior(log):
    return ji.fit(jax.random.key(0), read(log, classes="kind"), dependence="independent")


def test_the_draw_is_told_in_terms_that_need_no_jax(posterior, log):
    model, log = posterior.model, log.iloc[1:]

    def told(name, what, **given):
        parcel = pickle.dumps(answer(model, Request(name, what, tuple(given.items()))))
        assert b"jax" not in parcel
        return pickle.loads(parcel)

    mean = log.service[log.kind == "long"].mean()
    assert told("service", "mean", kind="long") == pytest.approx(mean, rel=1e-4)
    assert told("service", "scipy", kind="long").mean() == pytest.approx(mean, rel=1e-3)
    assert told("kind", "chances") == pytest.approx(log.kind.value_counts(normalize=True).to_dict())
    assert told("kind", "scipy").mean() == pytest.approx((log.kind == "short").mean())
    assert told("interarrival", "rates").sum() == pytest.approx(len(log) / 20, rel=0.01)
    assert "does not follow the clock" in told("service", "rates")
    assert "not fitted given" in told("interarrival", "mean", kind="long")


def reading_and_counting(seed, inputs):
    time, arrivals = inputs["interarrival"].sample(), 0
    while time <= inputs.duration:
        time, arrivals = time + inputs["interarrival"].sample(), arrivals + 1
    noise = np.random.default_rng(seed).normal(0, 0.1)
    return {"arrivals": arrivals, "service": inputs["service"].mean + noise}


@pytest.mark.slow
def test_intervals_hold_for_what_is_read_and_for_what_is_consumed(posterior, log, key):
    simulator = PythonSimulator(reading_and_counting, stream=True, workers=1)
    result = ji.quantify(key, posterior, simulator, "2d")
    daily = log.groupby(log.time.dt.date).size()
    cases = ("arrivals", 2 * daily, daily.std() * 2**0.5), ("service", log.service, 0.1)
    for name, observed, noise in cases:
        (low, high), error = result[name].interval, observed.std() / len(observed) ** 0.5
        # The 200 runs are of 134 draws.
        reach = 4 * np.hypot(error, noise) / 134**0.5
        assert result[name].estimate == pytest.approx(observed.mean(), abs=reach)
        assert high - low == pytest.approx(4.2 * error, rel=0.3)
    assert result["service"].shares["interarrival"] < 0.1


@pytest.mark.slow
def test_exported_runs_end_on_time_and_have_their_labels(posterior, key, tmp_path):
    export_experiment(key, posterior, tmp_path / "runs", "2d", budget=30)
    runs = [pd.read_csv(path) for path in sorted((tmp_path / "runs/inputs").iterdir())]
    assert all(1440 + 900 < run.interarrival.sum() < 1440 + 1020 for run in runs)
    assert set(runs[0].kind) == {"long", "short"}
    outputs = {"run": np.arange(1, 31), "arrivals": list(map(len, runs))}
    result = ji.external.read_experiment(tmp_path / "runs", outputs)
    assert result.duration == "2d"
    assert result.interval[0] < posterior.rows / 10 < result.interval[1]


def test_ciw_runs_the_cases_that_the_stream_holds():
    import ciw

    table = ji.read_table(ciw_log(0, 2000), log=CIW_COLUMNS, time_unit="min")
    generator, sets = np.random.default_rng(0), table.reading.parts
    rows = np.column_stack([generator.choice(sets[name][name], 2000) for name in table.names])
    inputs = Stream(Cursors(table.names, table.labels, rows, lambda request: rows), None)
    simulation = ciw.Simulation(
        ciw.create_network(**inputs.to_ciw(NODES), number_of_servers=[1, 3, 1])
    )
    simulation.simulate_until_max_time(1000)
    triage = pd.DataFrame(simulation.get_all_records()).query("node == 1").sort_values("id_number")
    column = dict(zip(table.names, rows[: len(triage)].T, strict=True))
    np.testing.assert_allclose(triage.arrival_date, np.cumsum(column["interarrival"]))
    np.testing.assert_allclose(triage.service_time, column["triage"], atol=1e-9)
    numbers = {"doctor": 2, "lab": 3, "exit": -1}
    routes = [numbers[table.labels["after_triage"][int(code)]] for code in column["after_triage"]]
    assert triage.destination.tolist() == routes
    with pytest.raises(LookupError, match="cases also go to lab"):
        inputs.to_ciw(NODES[:2])


def test_ciw_gets_each_class_its_own_arrivals_and_services():
    labels = {"kind": ("a", "b")}
    for label in labels["kind"]:
        labels |= {f"first:{label}": ("desk",), f"after_desk:{label}": ("exit",)}
    names = ("interarrival", "desk:a", "desk:b", *labels)
    rows = np.zeros((3, len(names)))
    rows[:, :4] = [[1, 10, 20, 0], [2, 11, 21, 1], [4, 12, 22, 0]]
    inputs = Stream(Cursors(names, labels, rows, lambda request: rows), None)
    arguments = inputs.to_ciw(["desk"])
    gaps = arguments["arrival_distributions"]
    assert [gaps[label][0].sample() for label in "aab"] == [1, 6, 3]
    assert [arguments["service_distributions"][label][0].sample() for label in "ab"] == [10, 20]
