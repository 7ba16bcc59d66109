"""What a fit learns of a log's clock, against the systems that wrote the logs."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxinput as ji
from jaxinput.inference.clock.fitting import follow_clock, unit_notes
from jaxinput.inference.strata import choose_periods
from tests.logs.systems import FLAT, HOUR_OF_MINUTE, MONDAY, RUSH, Clinic, read

WEEK = np.concatenate([*[RUSH] * 5, RUSH * (HOUR_OF_MINUTE < 12), 0 * RUSH])


def frame_of(clinic, days=30, rounding="s", seed=0):
    return clinic.frame(np.random.default_rng(seed), days, rounding)[["time"]]


def clock_of(frame, cycle="auto"):
    return follow_clock(read(frame).reading.log, cycle)


def hourly(clock):
    return clock.profile.rates(*clock.days[:2]).reshape(-1, 4).sum(axis=1)


def check_rates(clock, rates, days):
    """A mean count over so many days, whose factors have a variance of 0.04."""
    truth = rates.reshape(-1, 60).mean(axis=1)
    assert (abs(hourly(clock) - truth) <= 4 * np.sqrt((truth + 0.04 * truth**2) / days)).all()


def notes_of(clock):
    return {note.code: note for note in clock.notes()}


def test_the_rate_and_the_opening_hours_are_learnt():
    clock = clock_of(frame_of(Clinic(RUSH)))
    check_rates(clock, RUSH, 30)
    assert "from 8:00 to 17:00" in notes_of(clock)["arrivals-on-the-clock"]


def test_a_short_saturday_and_a_closed_sunday_are_learnt():
    clock = clock_of(frame_of(Clinic(WEEK), 56))
    check_rates(clock, WEEK, 8)
    said = notes_of(clock)["arrivals-on-the-clock"]
    assert "from 8:00 to 12:00 on Saturday; never on Sunday" in said


def test_a_busier_monday_keeps_its_level_and_shares_the_shape():
    rates = np.concatenate([1.6 * RUSH, *[RUSH] * 6])
    clock = clock_of(frame_of(Clinic(rates), 70))
    check_rates(clock, rates, 10)
    assert not clock.kinds.any()


def test_holidays_and_the_ends_of_the_log_do_not_lower_the_rate():
    frame = frame_of(Clinic(RUSH, 0), 20)
    hours = (frame.time - MONDAY) / pd.Timedelta("1h")
    clock = clock_of(frame[hours.between(14, 19 * 24 + 9) & ~(hours // 24).isin([3, 8, 12])])
    assert hourly(clock).sum() == pytest.approx(RUSH.mean() * 24, abs=4 * (80 / 15) ** 0.5)
    assert notes_of(clock)["days-left-out"].facts["days"] == 3
    assert clock.variation.day.variance < 0.02


def test_the_variances_of_days_and_hours_and_gaps_are_told_apart():
    clinics = [(Clinic(4 * RUSH, 0.04, 0.1), 1), (Clinic(4 * RUSH, 0.1, 0, gap_shape=4), 0.25)]
    for clinic, squared_variation in clinics:
        found = clock_of(frame_of(clinic, 200)).variation
        daily = clinic.day_variance + clinic.hour_variance / 7 + 1 / 300
        assert found.day.variance == pytest.approx(clinic.day_variance, abs=4 * daily * 0.11)
        assert found.hour.variance == pytest.approx(clinic.hour_variance, abs=4 * 0.13 * 0.04)
        assert found.steps.var() == pytest.approx(squared_variation, rel=4 * 0.012)


def test_kim_and_whitts_test_passes_rounded_poisson_times_and_fails_others():
    def chance(clinic, seed=0):
        return clock_of(frame_of(clinic, 10, "5min", seed)).variation.poisson_chance

    # Of 40 p-values, 2 are under 0.05 on average, with a deviation of 1.4.
    assert sum(chance(Clinic(RUSH), seed) < 0.05 for seed in range(40)) <= 7
    assert chance(Clinic(RUSH, batch=6)) < 0.001
    assert clock_of(frame_of(Clinic(RUSH, gap_shape=3))).variation.poisson_chance < 0.001


def test_rounding_is_undone_but_batches_and_timetables_are_kept():
    rounded, pairs = frame_of(Clinic(RUSH), rounding="15min"), frame_of(Clinic(RUSH, batch=2))
    assert clock_of(rounded).rounding == 900
    assert clock_of(rounded).variation.steps.var() == pytest.approx(1, abs=4 * (8 / 2400) ** 0.5)
    assert (clock_of(pairs).variation.steps == 0).mean() == pytest.approx(0.5, abs=0.01)
    times = pd.date_range(MONDAY, periods=10 * 96, freq="15min")
    timetable = clock_of(pd.DataFrame({"time": times[(times.hour >= 9) & (times.hour < 17)]}))
    assert timetable.variation.steps.std() < 0.1


@pytest.mark.slow
def test_a_cycle_is_seldom_claimed_where_there_is_none():
    def bursts(seed):
        generator = np.random.default_rng(seed)
        gaps = np.exp(signal.lfilter([0.3], [1, -0.95], generator.normal(size=800)))
        return pd.DataFrame({"time": np.cumsum(20 * gaps)})

    def poisson(seed):
        return pd.DataFrame({"time": Clinic(FLAT).arrivals(np.random.default_rng(seed), 15)})

    for make in (poisson, bursts):
        assert sum(clock_of(make(seed)) is not None for seed in range(100)) <= 5


def test_a_cycle_that_the_default_unit_hides_is_refused():
    def clock(rates, **options):
        times = Clinic(rates).arrivals(np.random.default_rng(0), 10)
        return follow_clock(
            ji.read_table({"t": times}, arrivals="t", **options).reading.log, "auto"
        )

    with pytest.raises(ji.InputError, match='time_unit="min"'):
        clock(RUSH)
    assert clock(FLAT) is None
    assert clock(RUSH, time_unit="s") is None


def test_a_log_too_long_to_seek_a_cycle_in_says_so():
    for last, codes in ((10, []), (30_000, ["cycle-not-sought"])):
        table = ji.read_table({"t": np.geomspace(1, 24 * last, 30)}, arrivals="t", time_unit="h")
        assert [note.code for note in unit_notes(table.reading.log)] == codes


def test_a_log_without_a_cycle_is_fitted_as_its_gaps_would_be(key):
    table = read(frame_of(Clinic(FLAT, 0), 10))
    found, plain = (ji.fit(key, own).component for own in (table, table.values))
    assert eqx.tree_equal(found, plain)


def test_a_table_whose_values_were_replaced_is_fitted_as_it_stands(key):
    table = read(frame_of(Clinic(RUSH), 10))
    posterior = ji.fit(
        key, dataclasses.replace(table, values=2 * table.values), dependence="independent"
    )
    assert posterior.columns[0].mean == pytest.approx(2 * table.values.mean())


def test_dates_alone_are_no_rush_at_midnight():
    assert clock_of(frame_of(Clinic(FLAT), rounding="D")) is None


def test_a_trend_is_warned_of():
    frame = frame_of(Clinic(2 * RUSH, 0.005), 40)
    kept = np.random.default_rng(1).random(len(frame)) < np.linspace(0.4, 1, len(frame))
    assert clock_of(frame[kept]).variation.days_worth < 0.5
    assert "days-drift" in notes_of(clock_of(frame[kept]))


def test_the_cycle_can_be_stated_or_switched_off(key):
    flat, rush = frame_of(Clinic(FLAT)), frame_of(Clinic(RUSH), 3)
    assert [len(hourly(clock_of(flat, cycle))) for cycle in ("day", "week")] == [24, 168]
    assert clock_of(rush, "none") is None
    assert "few-days" in notes_of(clock_of(rush))
    with pytest.raises(ji.InputError, match="lacks some days"):
        clock_of(rush, "week")
    with pytest.raises(ji.InputError, match="is for a log"):
        ji.fit(key, {"x": [1, 2, 3]}, cycle="day")


def test_periods_part_where_a_column_changes_and_nowhere_else():
    generator, (days, hours) = np.random.default_rng(0), np.indices((30, 9, 10)).reshape(3, -1)[:2]
    noise = generator.normal(size=(len(days), 1))
    assert set(choose_periods(noise, days, hours + 8)) == {0}
    shifted = noise + 0.5 * (hours == 2)[:, None]
    assert choose_periods(shifted, days, hours + 8) == (0,) * 10 + (1,) + (2,) * 13
    spells = noise + generator.normal(size=(30, 9, 1))[days, hours]
    assert set(choose_periods(spells / 2**0.5, days, hours + 8)) == {0}


def test_a_weekday_that_was_open_once_is_closed():
    frame = frame_of(Clinic(WEEK), 35)
    sunday = frame[frame.time.dt.day == 14] + pd.Timedelta("1D")
    clock = clock_of(pd.concat([frame, sunday]))
    np.testing.assert_array_equal(hourly(clock), hourly(clock_of(frame)))
    assert notes_of(clock)["seldom-open"].facts["days"] == 1


def test_two_holidays_do_not_close_a_weekday():
    frame = frame_of(Clinic(WEEK), 21)
    clock = clock_of(frame[~frame.time.dt.day.isin([4, 11])])
    assert hourly(clock).reshape(7, -1)[2].sum() > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_odd_logs_give_a_finite_model_or_a_refusal():
    for seed in range(300):
        generator = np.random.default_rng(seed)
        count, days = generator.choice([20, 25, 60, 400]), generator.choice([1, 2, 7, 9, 40, 400])
        start, hours = generator.uniform(0, 24), generator.choice([0, 0.1, 3, 10, 24])
        times = 24 * generator.choice(
            generator.integers(0, days, generator.choice([2, 8, 99])), count
        )
        times = 60 * (times + start + hours * generator.random(count) ** generator.choice([1, 4]))
        step = generator.choice([1e-7, 1, 15, 60, 1440])
        try:
            clock = clock_of(
                {"time": times // step * step}, generator.choice(["auto", "day", "week"])
            )
        except ji.InputError:
            continue
        if clock is not None:
            arrays = [*jax.tree.leaves(clock.posterior(None)), hourly(clock), clock.variation.steps]
            assert all(np.isfinite(own).all() and (own >= 0).all() for own in arrays), seed
            assert hourly(clock).sum() > 0 and notes_of(clock), seed


def test_a_pause_in_the_record_is_noted():
    frame = frame_of(Clinic(20 * RUSH), 10)
    lost = frame.time.between("2026-03-04 10:01", "2026-03-04 10:16")
    assert "long-pause" not in notes_of(clock_of(frame))
    assert "On day 3 nothing arrives for 1" in notes_of(clock_of(frame[~lost]))["long-pause"]
