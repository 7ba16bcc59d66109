"""What a network assumes, refuses and reports."""

import jax
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.simulation.network.shifts import Roster, ShiftClock, read_shifts
from jaxinput.simulators import Network, Queue
from tests.released import SAMPLES

SAMPLE = SAMPLES / "network-v1.toml"
MEANS = {"interarrival": 1.0, "triage": 0.5, "doctor": 1.5, "lab": 0.6}
CLINIC = ji.InputModel(
    [ji.marginals.Exponential(mean) for mean in MEANS.values()], names=list(MEANS)
)
LINE = ["triage", "doctor"]


def by_code(notes):
    return {note.code: note for note in notes}


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"servers": {"docter": 2}}, "station in servers 'docter'. Did you mean 'doctor'"),
        ({"routing": {"triage": {"labs": 0.5}}}, "Did you mean 'lab'"),
        ({"capacity": {"trage": 2}}, "Did you mean 'triage'"),
        ({"pools": {"nurses": ["lbb"]}}, "Did you mean 'lab'"),
        ({"pools": {"nurses": LINE}}, "how many staff there are in 'nurses'"),
        ({"pools": {"x": LINE, "y": ["doctor"]}}, "in the pools twice"),
        ({"routing": {"triage": {"lab": 0.7, "doctor": 0.4}}}, "sum to 1.1"),
        ({"routing": {"triage": {"lab": 0.7, "exit": 0.2}}}, "sum to 0.9"),
        ({"routing": {"triage": {"lab": -0.1}}}, "from 0 to 1"),
        ({"routing": {"triage": {"lab": 0.5}, "lab": "doctor", "doctor": "lab"}}, "never leave"),
        ({"routing": {"triage": "doctor", "lab": "doctor"}}, "any of 'triage' and 'lab'"),
        ({"routing": {"first": "triage", "lab": "doctor"}}, "No route leads to 'lab'"),
        ({"service": {"triage": -2.0}}, "at least 0"),
        ({"routes": {"urgent": LINE}}, "Unknown class in routes"),
        ({"classes": {"a": 0.5, "b": 0.5}, "routes": {"a": LINE}}, "'b' has no route"),
        ({"classes": {"a": 0.5, "b": 0.4}}, "must sum to 1"),
        ({"classes": "lab"}, "does not hold classes"),
        ({"priority": ["urgent"]}, "Priorities need classes"),
        ({"servers": 0}, "at least 1"),
        ({"servers": [0, 0], "shift_length": 5}, "one has somebody"),
        ({"servers": [1, 2, 3]}, "shift_length"),
        ({"servers": {"08:00": 2}}, "unit of the times"),
        ({"servers": {"08:00": 2, "Sat 9:00": 1}, "time_unit": "h"}, "to all or to none"),
        ({"servers": {"08:00": 2, "25:00": 1}, "time_unit": "h"}, "not '25:00'"),
        ({"percentile": 90}, "between 0 and 1"),
    ],
)
def test_a_mistake_is_named(settings, said):
    with pytest.raises(ji.InputError, match=said):
        Network(**settings).bind(CLINIC)


def test_what_is_assumed_is_said():
    notes = by_code(Network(servers={"doctor": 3}, capacity={"doctor": 2}).bind(CLINIC)[1])
    assert "'triage', 'doctor' and 'lab', in that order" in notes["route-assumed"]
    assert notes["servers-assumed"].facts["stations"] == ("triage", "lab")
    assert "'doctor'" in notes["servers-over-capacity"]


def test_customers_begin_where_no_station_leads_and_one_can_be_given_no_chance():
    routing = {"doctor": {"lab": 0}, "lab": "doctor", "triage": "doctor"}
    network, notes = Network(servers=3, routing=routing).bind(CLINIC)
    entering = dict(zip(network.layout.stations, network.flows.entering, strict=True))
    assert entering == {"triage": 1, "doctor": 0}
    assert not notes


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"08:00": 3, "17:30": 1}, {0: 1, 7.9: 1, 8: 3, 17.5: 1, 32: 3}),
        ({"Mon 08:00": 3, "friday 12:00": 0}, {0: 3, 59: 3, 60: 0, 127: 0, 128: 3}),
        ([*range(24)], {0: 0, 5.5: 5, 47: 23}),
        ([*range(168)], {0: 48, 119: 167, 120: 0}),
    ],
)
def test_shifts_follow_the_clock_from_a_wednesday(given, expected):
    clock = ShiftClock("h", 2)
    roster = Roster.of(
        [
            read_shifts("x", given, clock),
            read_shifts("y", [1, 2], clock._replace(shift_length="6h")),
        ],
        clock,
        np.eye(2, dtype=bool),
    )
    ends = np.cumsum(roster.lengths)
    for time, servers in expected.items():
        on_duty = roster.servers[np.searchsorted(ends, time % ends[-1], side="right")]
        assert on_duty[:2].tolist() == [servers, 1 + time // 6 % 2]


def test_a_queue_waits_for_its_shift_and_finishes_what_it_began(key):
    rows = [[7.0, 1.0], [1.5, 9.0], [8.0, 1.0]]
    found = Queue(servers={"08:00": 1, "17:00": 0}, time_unit="h")(key, rows)
    assert found["mean_wait"] == pytest.approx((1 + 0.5 + 15.5) / 3)
    with pytest.raises(ji.InputError, match="negative"):
        Queue(servers={"08:00": 1, "17:00": 0}, time_unit="h")(key, np.negative(rows))


def test_the_first_format_of_a_file_opens_and_takes_changes():
    network, _ = Network.from_file(SAMPLE, servers={"doctor": 4}).bind(CLINIC)
    assert network.layout.resources == ("triage", "doctor", "lab", "nurses")
    assert network.tables.roster.servers[:, [1, 3]].tolist() == [[4, 0], [4, 2], [4, 0]]
    assert network.tables.roster.lengths.tolist() == [480, 540, 420]
    assert network.tables.stations.capacity[1] == 6
    # Urgent cases go straight to the doctor, and never see triage.
    np.testing.assert_allclose(network.flows.entering, [0.8, 0.2, 0])
    np.testing.assert_allclose(network.flows.onward[0], [0, 0.6, 0.1])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("version = 2", "Upgrade"),
        ("", "version = 1"),
        ("version = 1\nserver = 2", "Did you mean 'servers'"),
        ("[servers", "TOML"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, said):
    (path := tmp_path / "network.toml").write_text(text)
    with pytest.raises(ji.InputError, match=said):
        Network.from_file(path)


def run(system, horizon=64, **settings):
    return ji.quantify(
        jax.random.key(0), CLINIC, system, horizon, draws=16, replications=8, **settings
    )


@pytest.mark.slow
def test_buffers_that_overflow_are_grown_and_change_nothing():
    network = Network(servers="unlimited", routing={"doctor": {"doctor": 0.4}}).bind(CLINIC)[0]
    roomy = run(network.with_fields(growth=4, spare_blocks=7))
    cramped = run(network.with_fields(visits=(0.5, 0.1, np.inf), spare_blocks=0))
    assert not cramped.failures
    assert cramped["time_in_system"].estimate == pytest.approx(
        roomy["time_in_system"].estimate, rel=1e-6
    )


@pytest.mark.slow
def test_deadlock_is_reported():
    routing = {"triage": "doctor", "doctor": {"lab": 0.1}, "lab": "doctor"}
    result = run(Network(routing=routing, capacity={"doctor": 1, "lab": 1}), 8, on_failure="drop")
    notes = by_code(result.notes)
    assert 0 < len(result.failures) == result["mean_wait"].failed < result.runs
    assert "deadlocked" in notes["failure-reason"]


@pytest.mark.slow
def test_a_class_keeps_its_own_times_when_it_comes_back(key):
    generator = np.random.default_rng(0)
    kinds = generator.choice(["long", "short"], 300)
    table = {
        "gap": generator.exponential(1, 300),
        "kind": kinds,
        "desk": np.where(kinds == "long", 9, 1) + generator.random(300),
    }
    model = ji.fit(key, table, classes="kind", dependence="independent").model
    result = ji.quantify(
        key,
        model,
        Network(servers="unlimited", routing={"desk": {"desk": 0.2}}),
        200,
        draws=16,
        replications=8,
    )
    for label in ("long", "short"):
        output = result[f"time_in_system[kind={label}]"]
        expected = table["desk"][kinds == label].mean() / 0.8
        assert abs(output.estimate - expected) < 4 * np.sqrt(output.noise_variance)
