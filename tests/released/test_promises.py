"""What the last release offered and answered, today's code still does."""

import numpy as np
import pytest
from scipy import stats

from tests.released import LATEST, RELEASES, cases, interface, recorded

# Each figure's spread was measured on 20 other seeds. All pass together 999 times in 1,000.
DEVIATIONS = stats.t(19).isf(0.001 / (6 * len(cases.ANSWERS))) * (1 + 1 / 20) ** 0.5
# With 20 rows a season, 4997592 left too little doubt about values beyond those seen.
REACHING_HIGHER = {"seasons"}
# The changelog gives the step for each of these.
REMOVED_NAMES = {
    "ji.InputModel.is_seasonal",
    "ji.external.Program.advice",
    "ji.external.PythonSimulator.advice",
    "ji.intermittent.Policy.advice",
    *(f"ji.simulators.{name}.advice" for name in ("AssembleToOrder", "Formula", "Inventory")),
    *(f"ji.simulators.{name}.advice" for name in ("Network", "Queue", "ScanSimulator")),
}
# A hint to the runner, which no doc showed.
UNDOCUMENTED = "side_by_side"
REBUILT_NAMES = {"ji.Posterior"}
CHANGED_DEFAULTS = {
    "ji.optimise draws",  # None is still 1,000 for the simulators that it took
    "ji.read_table time_unit",
    "ji.simulators.Network threshold",
    "ji.simulators.Queue servers",
    "ji.simulators.Queue threshold",
    *(f"{name} --time-unit" for name in ("fit", "quantify", "staff", "export", "study")),
    "intermittent --time-unit",
}


def parameters_and_defaults(parameters):
    return dict(parameter.lstrip("*").partition("=")[::2] for parameter in parameters)


def by_position(parameters):
    return [parameter.partition("=")[0] for parameter in parameters if parameter[0] != "*"]


def broken_promises(name, released, today):
    if by_position(today)[: len(by_position(released))] != by_position(released):
        yield f"{name} takes its arguments in another order"
    defaults = parameters_and_defaults(today)
    for parameter, default in parameters_and_defaults(released).items():
        now = defaults.pop(parameter, None)
        if now is None:
            yield f"{name} has lost {parameter}"
        elif default and now != default and f"{name} {parameter}" not in CHANGED_DEFAULTS:
            yield f"{name} {parameter} has the default {now or 'none'} in place of {default}"
    if released and not all(defaults.values()):
        yield f"{name} has a new required argument"


def test_public_names_take_the_same_arguments():
    today = interface.public_names()
    released = {n: x for n, x in recorded(LATEST, "names").items() if not n.endswith(UNDOCUMENTED)}
    assert released.keys() - today.keys() <= REMOVED_NAMES
    kept = sorted(released.keys() - REMOVED_NAMES - REBUILT_NAMES)
    assert [fault for n in kept for fault in broken_promises(n, released[n], today[n])] == []


def test_flags_keep_their_defaults():
    today = interface.flags()
    released = recorded(LATEST, "flags")
    assert released.keys() <= today.keys()
    assert {flag for flag in released if today[flag] != released[flag]} <= CHANGED_DEFAULTS


@pytest.mark.slow
def test_json_keeps_its_keys(tmp_path):
    today = interface.json_keys(tmp_path)
    for command, keys in recorded(LATEST, "json-keys").items():
        # A fact goes with its note, and the changelog says that many notes are gone.
        promised = {key for key in keys if "/note_details/facts/" not in key}
        assert promised <= set(today[command]), command


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.ANSWERS)
def test_an_answer_is_within_monte_carlo_error(key, name):
    check_answer(name, cases.ANSWERS[name](key))


def check_answer(name, figures):
    """Against the last release that recorded it."""
    *_, released = filter(None, (recorded(release, "answers").get(name) for release in RELEASES))
    errors = (np.array(figures) - released["mean"]) / released["deviation"]
    if name in REACHING_HIGHER:
        errors[2] = min(errors[2], 0)
    assert (abs(errors) < DEVIATIONS).all(), errors
