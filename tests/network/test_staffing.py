"""The searches, and the commands that lead from a log to a choice of staff."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.analysis.decisions.staffing_search import OutOfReachError, cheapest, leanest
from jaxinput.simulation.network.bound import BoundNetwork
from jaxinput.simulators import Network, Queue
from tests.logs.systems import RUSH, Clinic, read
from tests.network import workshop


@pytest.mark.parametrize("seed", range(20))
def test_the_search_finds_what_trying_everything_does(seed):
    generator = np.random.default_rng(seed)
    loads, costs = generator.uniform(0.3, 6, 3), generator.uniform(1, 4, 3)

    def meets(counts):
        return (counts > loads).all() and (loads / (counts - loads) ** 2).sum() < 1.5

    least = min(
        own @ costs
        for own in map(np.array, itertools.product(range(1, 16), repeat=3))
        if meets(own)
    )
    counts, is_proven = cheapest(meets, np.ceil(loads).astype(int), costs)
    assert is_proven and meets(counts)
    assert counts @ costs == pytest.approx(least)


def test_an_hour_is_not_overstaffed_for_the_queue_that_another_left():
    needs = np.array([2, 9, 4, 1, 6])

    def are_met(counts):
        return counts >= needs + np.append(0, (counts < needs)[:-1])

    assert leanest(are_met, np.full(5, 4)).tolist() == needs.tolist()


def test_a_search_gives_up():
    with pytest.raises(OutOfReachError):
        cheapest(lambda counts: False, np.array([2, 3]), np.ones(2))
    with pytest.raises(OutOfReachError):
        leanest(lambda counts: counts < 0, np.array([2, 3]))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_staff_and_their_probability_are_those_of_erlangs_formula(key):
    """Exponential inputs have gamma posteriors for their rates, so both can be worked out."""
    generator = np.random.default_rng(0)
    table = {"gap": generator.exponential(1, 100), "service": generator.exponential(4, 100)}
    posterior = ji.fit(key, table, "conjugate_exponential", "independent")
    rate, speed = (generator.gamma(100, 1 / own.sum(), 100_000) for own in table.values())

    def chance(servers):
        load = np.minimum(rate / speed, servers)
        lost = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
        return np.mean(1 - lost / (1 - load / servers * (1 - lost)) >= 0.8)

    plan = ji.staff(
        key, posterior, Queue(threshold=0), at_least={"share_within": 0.8}, probability=0.8
    )
    (servers,), (found,) = plan.servers.values(), plan.chances.values()
    assert chance(servers - 1) < 0.8 < chance(servers)
    assert found == pytest.approx(chance(servers), abs=4 * np.sqrt(0.1 * 0.9 / 400))


@pytest.mark.slow
@pytest.mark.optimised
def test_an_hourly_plan_follows_the_rush(key):
    posterior = ji.fit(key, read(Clinic(RUSH).frame(np.random.default_rng(0), 20)))
    plan = ji.staff(
        key, posterior, Network(threshold=5), "3d", at_least={"share_within": 0.8}, hourly=True
    )
    (hours,) = plan.servers.values()
    assert hours[9] > hours[14] > hours[3] == 0
    assert plan.cost == sum(hours) and min(plan.chances.values()) >= 0.9


@pytest.mark.slow
@pytest.mark.optimised
def test_one_command_compares_staffing_from_a_log(command, tmp_path, monkeypatch):
    workshop.log(np.random.default_rng(0), 600).to_csv(path := tmp_path / "log.csv", index=False)
    traced, observe = [], BoundNetwork.observe
    monkeypatch.setattr(BoundNetwork, "observe", lambda *given: traced.append(1) or observe(*given))
    flags = "--log", ",".join(workshop.LOG), "--time-unit", "min", "--sim", "network"
    effort = (
        "--set",
        "warmup=20",
        "--horizon",
        200,
        "--budget",
        60,
        "--report",
        tmp_path / "report.html",
    )
    found = command(
        "quantify", path, *flags, "--set", "servers.repair=2,3,4", *effort, "--json"
    ).json
    assert len(traced) < 3, "each design was traced by itself"

    notes = {note["code"]: note for note in found["note_details"]}
    assert notes["servers-from-log"]["facts"] == {"stations": ["intake", "test"], "servers": [1, 1]}
    generator = np.random.default_rng(1)
    for servers in (2, 3, 4):
        truth = np.mean(
            [workshop.time_in_system(generator, {"repair": servers}, 200) for _ in range(300)]
        )
        low, high = found["comparison"]["designs"][f"servers.repair={servers}"]["time_in_system"][
            "interval"
        ]
        assert low < truth < high
    assert found["comparison"]["differences"][0]["interval"][0] > 0
    page = (tmp_path / "report.html").read_text()
    assert "The bottleneck is &#39;test&#39;" in page and ">bottleneck</text>" in page


def test_a_mistake_in_the_staffing_command_is_named(command, tmp_path):
    assert "--at-least share_within=0.8" in command("staff", tmp_path / "log.csv").err
    assert "NAME=NUMBER" in command("staff", tmp_path / "log.csv", "--at-most", "mean_wait<5").err
