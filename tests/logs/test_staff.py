"""What is learnt of the system from a log, beside the system that made the log."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import jaxinput as ji
from tests.logs import office
from tests.logs.office import Office

CLAIMS = 1200
HOURS = np.arange(336) / 2


@cache
def learnt(system, resource="who"):
    return office.read(system.log(0, CLAIMS), resource)


def on_duty(shifts):
    return sum((start <= HOURS % 24) & (end > HOURS % 24) & (HOURS < 120) for start, end in shifts)


def by_name(origin, activities):
    return {origin.activities[at] for at in activities}


def test_people_who_share_activities_are_a_team_with_their_true_roster():
    origin = learnt(Office()).origin
    assessors, clerks = origin.staff.teams
    assert (assessors.name, assessors.people) == ("assess", 5)
    assert by_name(origin, clerks.activities) == {"register", "check"}
    true = on_duty([*office.ASSESSORS.values(), office.WHOLE_DAY])
    np.testing.assert_allclose(assessors.on_duty, true, atol=0.25)
    np.testing.assert_allclose(clerks.on_duty, on_duty(office.CLERKS.values()), atol=0.25)
    assert not assessors.changeover and not clerks.changeover


def test_without_names_the_servers_are_those_busy_when_others_wait():
    (assessors, *_) = learnt(Office(), None).origin.staff.teams
    true = on_duty([*office.ASSESSORS.values(), office.WHOLE_DAY])
    # The last hour's three cannot be told from the five before them, who finish their work in it.
    is_clear = HOURS % 24 // 1 != 16
    assert np.mean(assessors.on_duty[is_clear] == true[is_clear]) > 0.97


@pytest.mark.parametrize("system", [Office(), Office(more=-1), Office(delays_pause=True)])
def test_delays_are_told_from_queueing_on_their_own_clock(system):
    table = learnt(system)
    assert "delay_register" not in table.names
    for step in ("assess", "check"):
        delays = table[f"delay_{step}"][~np.isnan(table[f"delay_{step}"])]
        # Most are drawn between bounds, which is allowed to double a mean's standard error.
        error = 2 * office.DELAYS[step] / np.sqrt(2 * len(delays))
        assert delays.mean() == pytest.approx(office.DELAYS[step], abs=3 * error)
    paused = by_name(table.origin, table.origin.staff.pause_delay)
    assert paused == ({"assess", "check"} if system.delays_pause else set())


def test_work_that_pauses_overnight_is_not_service():
    table = learnt(Office(resumes=True))
    work = table["assess"][~np.isnan(table["assess"])]
    assert work.mean() == pytest.approx(
        office.WORK["assess"], abs=3 * work.std() / len(work) ** 0.5
    )
    assert "assess" in by_name(table.origin, table.origin.staff.pause_service)
    assert not learnt(Office()).origin.staff.pause_service


def test_a_changeover_is_told_from_idle_time():
    assessors, _ = learnt(Office(changeover=0.04)).origin.staff.teams
    assert assessors.changeover == pytest.approx(0.04 * 3600, rel=0.2)


def test_a_process_log_is_fitted_without_chains():
    """Its steps come in runs, for which a series each would take minutes."""
    log = Office().log(0, 300)
    log["end"] += pd.to_timedelta((log.step == "check") * (log.claim // 30 % 2), "h")
    assert ji.fit(jax.random.key(0), office.read(log)).convergence is None


def test_whole_cases_are_kept_and_names_are_not(tmp_path):
    log = Office().log(0, CLAIMS)
    origin = learnt(Office()).origin
    by_claim = log.groupby("claim")
    stays = (by_claim.end.max() - by_claim.start.min()) / pd.Timedelta("1h")
    np.testing.assert_allclose(origin.customers.stays, stays, atol=1e-6)
    steps = np.diff(origin.cases.firsts)[origin.customers.column("cases").astype(int)]
    np.testing.assert_array_equal(steps, by_claim.size())
    ji.save(ji.InputModel([ji.marginals.Exponential(1.0)], origin=origin), tmp_path / "log.jxi")
    assert ji.load(tmp_path / "log.jxi").origin == origin
    assert b"Cleo" not in (tmp_path / "log.jxi").read_bytes()


@pytest.mark.parametrize(
    ("column", "waits"),
    [
        ("wait", [0, 60, 30]),
        ("Waiting time (min)", [0, 1, 0.5]),
        ("start", ["9:00:00", "9:02:00", "9:03:30"]),
    ],
)
def test_waits_are_found_by_name_even_where_they_are_no_input(column, waits):
    log = {"time": ["9:00:00", "9:01:00", "9:03:00"], column: waits, "service": [120, 90, 60]}
    table = ji.read_table(log, arrivals="time", columns="service", time_unit="s")
    assert table.names == ("interarrival", "service")
    assert table.origin.customers.waits.tolist() == [60, 30]


def test_names_are_refused_where_they_cannot_be_used():
    log = {"time": ["9:00:00", "9:01:00", "9:03:00"], "who": list("aba"), "service": [120, 90, 60]}
    with pytest.raises(ji.InputError, match="when each service began"):
        ji.read_table(log, arrivals="time", resource="who")
    with pytest.raises(ji.InputError, match="who served each row"):
        ji.read_table(log, resource="who")
