"""A log's whole days as a candidate, exceptional days in the fitted clock, and other demand."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.analysis.candidates import REFUTING, Prior, Weights, ratio_score
from jaxinput.analysis.estimate import Estimate
from jaxinput.dependence.choice import OBSERVED
from jaxinput.dependence.days import ObservedDays
from jaxinput.inference.clock.fitting import follow_clock
from jaxinput.inference.demand import with_demand
from jaxinput.models.components import arrivals_in
from jaxinput.models.input_model import continue_run
from jaxinput.numerics.stack import parts_of
from jaxinput.simulation.runners.draws import Draws, split_key
from jaxinput.simulators import Queue
from tests.logs.systems import DAY, HOUR_OF_MINUTE, MONDAY, RUSH, Clinic, read

# Saturdays are short, and Sundays are closed.
WEEK = np.concatenate([*[RUSH] * 5, RUSH * (HOUR_OF_MINUTE < 12), 0 * RUSH])


@pytest.fixture(scope="module")
def log():
    """Four weeks, and a Monday that is cut short."""
    frame = Clinic(WEEK).frame(np.random.default_rng(0), 29)
    return frame[frame.time < MONDAY + pd.Timedelta(days=28, hours=10)]


@pytest.fixture(scope="module")
def posterior(log):
    return ji.fit(jax.random.key(0), read(log))


def draws_of(posterior):
    return Draws(posterior, split_key(jax.random.key(0)), 100)


def day_totals(gaps):
    """Of the days that the gaps, in minutes, see to their end."""
    return np.bincount((np.cumsum(np.asarray(gaps, float)) // DAY).astype(int))[:-1]


def by_day(times, services):
    days, times = np.divmod(times, DAY)
    return [np.c_[times, services][days == day] for day in range(int(days[-1]))]


@pytest.mark.slow
def test_a_run_in_blocks_is_whole_observed_days_of_like_weekdays(log, posterior, key):
    minutes = ((log.time - MONDAY) / pd.Timedelta("1min")).to_numpy()
    observed = by_day(minutes[1:], log.service.to_numpy()[1:])
    models = draws_of(posterior)(np.array([3, 3]), np.array([OBSERVED, OBSERVED]))
    model = jax.tree.map(lambda leaf: leaf[0], models)
    state = None
    blocks = []
    for block_key in jax.random.split(key, 40):
        rows, state = continue_run(model, block_key, state, 100)
        blocks.append(np.asarray(rows, float))
    gaps, services = np.vstack(blocks).T
    picked = set()
    for number, day in enumerate(by_day(np.cumsum(gaps), services)):
        if number % 7 == 6:
            assert not len(day)
            continue
        (source,) = (
            at
            for at, real in enumerate(observed)
            if real.shape == day.shape and np.allclose(real[:, 0], day[:, 0], atol=0.02)
        )
        assert (source % 7 == 5) == (number % 7 == 5)
        # A row's span of probabilities can round to its neighbour's.
        assert np.isclose(observed[source][:, 1], day[:, 1], rtol=1e-5).mean() > 0.95
        picked.add(source)
    assert len(picked) >= 10


def test_the_weights_give_a_mean_of_days_its_sampling_variance(log, key):
    days = ji.fit(key, read(log[["time"]])).component.candidates.observed
    totals = log.time[1:].groupby(log.time.dt.date).size().to_numpy()[:-1]
    saturdays = totals[5::6]
    means = jax.jit(jax.vmap(lambda key: days.draw(key, 0, None).daily_means))(
        jax.random.split(key, 4000)
    )
    means = np.asarray(means, float)
    assert days.day_count == 24
    assert means[:, 5].mean() == pytest.approx(saturdays.mean(), abs=4 * stats.sem(means[:, 5]))
    assert means[:, 5].var() == pytest.approx(stats.sem(saturdays) ** 2, rel=4 * (2 / 4000) ** 0.5)
    assert not means[:, 6].any()


@pytest.mark.parametrize(("days", "has_days"), [(4, False), (6, True)])
def test_arrivals_alone_and_their_counts_keep_their_days_if_there_are_enough(key, days, has_days):
    frame = Clinic(RUSH).frame(np.random.default_rng(1), days)[["time"]]
    counts = frame.groupby(frame.time.dt.floor("30min")).size().rename("calls").reset_index()
    for table in (read(frame), read(counts, counts="calls")):
        names = Prior.of(ji.fit(key, table), 100).names
        assert names == (("the fitted model", "the observed days") if has_days else ())


@pytest.mark.long
def test_rows_that_refute_the_copula_take_its_place_beside_the_days(log, key):
    frame = log.assign(talk=log.service * np.random.default_rng(0).random(len(log)))
    posterior = ji.fit(key, read(frame))
    assert "copula-refuted" in [note.code for note in posterior.notes]
    assert Prior.of(posterior, 100).names[OBSERVED] == "the observed days"
    models = draws_of(posterior)(np.array([0, 0]), np.array([0, OBSERVED]))
    rows = np.asarray(jax.vmap(lambda model: model.sample(key, 100))(models))
    assert (rows[..., 2] <= rows[..., 1]).all()


@pytest.mark.slow
def test_the_days_weights_swap_with_the_gaps(posterior):
    models = draws_of(posterior)(np.array([0, 1]), np.array([OBSERVED, OBSERVED])).component
    low, high = (jax.tree.map(lambda leaf, at=at: leaf[at], models) for at in (0, 1))
    for marginals, dependences, expected in (([1, 0], [0, 0], high), ([0, 1], [1, 1], low)):
        swapped = low.swapped(high, np.array(marginals, bool), np.array(dependences, bool))
        starts = (parts_of(each, ObservedDays)[0].starts for each in (swapped, expected))
        np.testing.assert_array_equal(*starts)


def test_a_skewed_model_is_refuted_by_its_ratio_to_the_days():
    generator = np.random.default_rng(0)
    fitted = generator.lognormal(np.log(57), 0.7, 500)
    assert ratio_score(fitted, generator.normal(7.4, 1.5, 500)) > REFUTING
    assert ratio_score(-fitted, generator.normal(-7.4, 1.5, 500)) > REFUTING
    assert ratio_score(fitted, generator.normal(40, 8, 500)) < 1
    # Days that never show an event cannot refute a model by a ratio.
    assert ratio_score(fitted, np.zeros(500)) == 0


def test_days_that_stand_alone_reach_past_their_worst():
    means = np.random.default_rng(0).uniform(5, 15, 500)
    prior = Prior("", ("model", "days"), days=10)
    mixed = Estimate(means, (5.0, 15.0), means.var(), 0, (), Weights(np.ones(2) / 2, ""), 10)
    alone = mixed._replace(weights=Weights(np.array([0, 1]), ""))
    assert mixed.beyond_the_days(prior, 0.95).interval == (5, 15)
    low, high = alone.beyond_the_days(prior, 0.95).interval
    assert 0 < low <= 5
    assert high > 10 + stats.t.ppf(0.975, 9) * means.std()


def test_two_very_busy_days_recur_and_leave_the_others_as_they_were(key):
    generator = np.random.default_rng(0)
    totals = generator.poisson(np.where(np.isin(range(60), (17, 40)), 350, 60))
    minutes = DAY * np.arange(60).repeat(totals) + generator.uniform(480, 1020, totals.sum())
    frame = pd.DataFrame({"time": MONDAY + pd.to_timedelta(np.sort(minutes), "min")})
    posterior = ji.fit(key, read(frame))
    simulated = day_totals(posterior.model.sample(key, 100_000)[:, 0])
    is_busy = simulated > 200
    assert is_busy.mean() == pytest.approx(2 / 60, abs=4 * (2 / 60 / len(simulated)) ** 0.5)
    assert simulated.mean() == pytest.approx(totals.mean(), abs=4 * stats.sem(simulated))
    assert simulated[~is_busy].std() == pytest.approx(60**0.5, rel=4 / (2 * 58) ** 0.5)
    assert "exceptional-days" in [note.code for note in posterior.notes]


def test_days_that_differ_by_a_gamma_factor_are_not_exceptional():
    clinic = Clinic(RUSH, day_variance=0.2)
    for seed in range(20):
        table = read(clinic.frame(np.random.default_rng(seed), 14)[["time"]])
        assert (follow_clock(table.reading.log, "day").sizes == 1).all()


@pytest.mark.parametrize("factor", [0.6, 1.25, 3])
def test_days_under_other_demand_are_like_those_of_a_busier_clinic(key, factor):
    days = 400
    frame = Clinic(RUSH).frame(np.random.default_rng(0), days)[["time"]]
    posterior = ji.fit(key, read(frame))
    before = np.asarray(posterior.component.candidates.observed.events.sizes)[: days - 1]
    scaled = with_demand(posterior, factor)
    events = scaled.component.candidates.observed.events
    totals = np.asarray(events.sizes)[: days - 1]
    # Of a day's variance, the part that is not Poisson grows with the square.
    variance = factor * before.mean() + factor**2 * (before.var() - before.mean())
    assert totals.mean() == pytest.approx(factor * before.mean(), abs=4 * (160 / days) ** 0.5)
    assert totals.var() == pytest.approx(variance, rel=2 * (2 / days) ** 0.5)
    hours = np.asarray(events.times)[: totals.sum()] // 3600
    rush = np.mean(frame.time.dt.hour == 9)
    assert np.mean(hours == 9) == pytest.approx(rush, abs=4 * (rush / len(frame)) ** 0.5)
    assert scaled.columns[0].mean == pytest.approx(posterior.columns[0].mean / factor)


@pytest.mark.slow
def test_demand_scales_the_rates_and_keeps_each_draws_weights(posterior, key):
    other = ji.InputModel({"repair": ji.marginals.Uniform(2, 6)})
    assert with_demand(other, 2) is other
    model = posterior.model
    for source in (model, ji.combine({"clinic": posterior, "expert": other})):
        scaled = with_demand(source, 1.25)
        rates = arrivals_in(getattr(scaled, "model", scaled).stack)[0].rates
        np.testing.assert_allclose(rates, 1.25 * arrivals_in(model.stack)[0].rates, rtol=1e-5)
    each = (with_demand(posterior, f).component.candidates.observed for f in (1, 1.25))
    np.testing.assert_array_equal(*(days.draw(key, 0, None).starts for days in each))


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("effort", [{"draws": 200, "replications": 2}, {"budget": 100}])
def test_the_call_centres_served_calls_wait_as_long_as_their_replay(shared_data, key, effort):
    calls = pd.read_csv(shared_data / "call_centre.tsv", sep="\t", dtype={"date": str})
    times = pd.to_datetime(calls.date, format="%y%m%d") + pd.to_timedelta(calls.vru_entry)
    frame = pd.DataFrame({"time": times, "service": calls.ser_time})[calls.outcome == "AGENT"]
    posterior = ji.fit(key, ji.read_table(frame, arrivals="time"))
    output = ji.quantify(key, posterior, Queue(servers=7), **effort)["mean_wait"]
    assert output.rests_on.startswith("the observed days, since")
    assert 7.4 / 4 < output.interval[0] < 7.4 < output.interval[1] < 7.4 * 4
