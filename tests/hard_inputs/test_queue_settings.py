"""Columns, constants and service levels mean what a user would take them to mean."""

import numpy as np
import pytest

import jaxinput as ji
from jaxinput.marginals import Exponential
from jaxinput.simulators import Network, Queue

ROWS = np.array([[1.0, 5.0, 9.0], [1.0, 5.0, 9.0]])


def model(*names):
    return ji.InputModel(dict.fromkeys(names, Exponential(1.0)))


@pytest.mark.parametrize("kind", [Queue, Network])
@pytest.mark.parametrize(
    "names",
    [
        ("service_time", "interarrival_time"),
        ("Service (min)", "Inter-Arrival Time"),
        ("talkTime", "minutes between calls"),
        ("desk", "gap"),
    ],
)
def test_columns_get_their_roles_by_name(kind, names):
    bound, _ = kind().bind(model(*names))
    assert (bound.interarrival if kind is Queue else bound.layout.gaps) == 1


def test_plain_names_settle_it_among_other_columns_and_no_others_do():
    bound, notes = Queue().bind(model("age", "service_min", "iat"))
    assert (bound.interarrival, bound.service, notes) == (2, 1, [])
    assert Queue().bind(model("b", "a"))[0].interarrival == 0
    for names in [("iat", "service_level", "length"), ("iat", "service", "patience")]:
        with pytest.raises(ji.InputError, match="Say which is which"):
            Queue().bind(model(*names))


def test_a_number_in_a_network_file_is_a_constant_time(key, tmp_path):
    (path := tmp_path / "clinic.toml").write_text(
        'version = 1\nservers = "unlimited"\nroutes = ["triage", "doctor"]\n[service]\ntriage = 2\n'
    )
    inputs = model("interarrival", "doctor", "weight")
    outputs = Network.from_file(path).bind(inputs)[0](key, ROWS)
    assert (outputs["time_in_system[triage]"], outputs["time_in_system"]) == (2, 7)
    changed = Network.from_file(path, service={"triage": 0.5}).bind(inputs)[0]
    assert changed(key, ROWS)["time_in_system"] == 5.5


def test_a_patience_that_is_set_in_the_command_is_a_constant(key):
    from jaxinput.cli.flags import SimulatorFlags
    from jaxinput.cli.simulators import build_designs

    flags = SimulatorFlags(sim="queue", settings=["patience=2"])
    (queue,) = build_designs(flags).values()
    outputs = queue.bind(model("interarrival", "service", "age"))[0](key, ROWS)
    assert (outputs["share_abandoning"], outputs["mean_wait"]) == (0.5, 1)


def test_a_whole_number_in_python_is_a_constant_unless_it_could_be_a_position():
    inputs = model("interarrival", "service", "age")
    assert Queue(patience=7).bind(inputs)[0].tables.wiring.streams.constant.max() == 7
    assert Queue(service=3).bind(model("gap"))[0].tables.wiring.streams.constant.max() == 3
    assert Queue(interarrival=0, service=2).bind(inputs)[0].service == 2
    for system in (Queue(patience=2), Network(service={"desk": 2})):
        with pytest.raises(ji.InputError, match=r"Write 2\.0 for the time, or 'age'"):
            system.bind(inputs)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--at-least share_within=0.8", "--set threshold=20"),
        ("--sim queue --at-least share_within[desk]=0.8", "--set threshold=20"),
        ("--set threshold=2 --at-least share_within=80", "For 80%, write 0.8"),
        ("--at-most share_abandoning=5", "For 5%, write 0.05"),
        ("--at-most mean_wiat=5", "Did you mean 'mean_wait'"),
        ("--at-most mean_wait=-1", "never negative"),
    ],
)
def test_a_service_level_without_a_meaning_is_refused_before_the_fit(
    command, tmp_path, monkeypatch, flags, said
):
    monkeypatch.setattr("jaxinput.cli.sources.fit_sources", lambda *_: pytest.fail("It fitted."))
    (path := tmp_path / "desk.csv").write_text("gap,desk\n1.5,2\n2.5,1\n0.5,3\n1.1,2\n")
    assert said in command("staff", path, *flags.split()).err
