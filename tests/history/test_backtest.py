"""A backtest fits only the past, and runs the simulator on what really came."""

import jax
import numpy as np
import pytest

import jaxinput as ji
from tests.history.shop import shop, totals

KEY = jax.random.key(0)
FRAME, _ = shop(312)


@pytest.fixture(scope="module")
def test():
    return ji.backtest(KEY, FRAME, totals, 28, origins=4)


def test_outcomes_are_the_real_totals_and_ranges_hold_them(test):
    assert test.origins.tolist() == [200, 228, 256, 284] and test.window == 200
    assert test.dates.tolist() == [day.date() for day in FRAME.date[test.origins]]
    assert test.outcomes["buns"].tolist() == [FRAME.buns[at : at + 28].sum() for at in test.origins]
    frame = test.to_pandas()
    assert (frame.held == frame.outcome.between(frame.low, frame.high)).all()
    assert frame.held.sum() >= 6
    # They say more than that a month will be like one of the past.
    months = FRAME.rolls[:200].rolling(28).sum()
    assert (np.diff(test.ranges["rolls"]) < months.max() - months.min()).all()


def test_the_future_has_no_bearing_on_a_range_and_nothing_compiles_again(test, caplog):
    changed = FRAME.assign(rolls=FRAME.rolls * np.where(FRAME.index < 284, 1, 2))
    with jax.log_compiles():
        again = ji.backtest(KEY, changed, totals, "28d", origins=4)
        ji.backtest(KEY, shop(312, seed=1)[0], totals, 28, origins=4)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(again.ranges["rolls"], test.ranges["rolls"])
    assert not again.to_pandas().held[3]
    assert "of 4" in str(again) and len(ji.report.plot_backtest(again).axes) == 2


def test_an_origin_whose_future_is_largely_missing_is_not_judged(test):
    lacking = FRAME.assign(rolls=FRAME.rolls.mask(FRAME.index.isin(range(290, 300))))
    fewer = ji.backtest(KEY, lacking, totals, 28, origins=4)
    assert fewer.origins.tolist() == [200, 228, 256] and fewer.notes[0].facts == {"origins": 1}
    np.testing.assert_array_equal(fewer.ranges["rolls"], test.ranges["rolls"][:3])


@pytest.mark.slow
def test_a_plain_function_is_backtested_with_its_known_columns():
    frame, _ = shop(256, promotes=True)
    frame.loc[250, "rolls"] = np.nan
    simulator = ji.external.PythonSimulator(lambda seed, inputs: inputs[:, 0].sum(), workers=1)
    test = ji.backtest(KEY, frame, simulator, origins=2, given="promotion", budget=60)
    assert test.outcomes["value"][0] == frame.rolls[200:228].sum()
    assert test.held["value"] == 1 and test.notes[0].facts == {"cells": 1}


@pytest.mark.slow
def test_the_command_prints_and_draws_it(command, tmp_path):
    FRAME.to_csv(path := tmp_path / "shop.csv", index=False)
    flags = ("--formula", "rolls", "--origins", 2, "--window", 200)
    done = command("backtest", path, *flags, "--json", "--report", tmp_path / "test.html")
    means = [FRAME.rolls[at : at + 28].mean() for at in done.json["origins"]]
    assert done.json["outputs"]["value"]["outcomes"] == pytest.approx(means)
    assert "<svg" in (tmp_path / "test.html").read_text()
    assert "Range held" in command("backtest", path, *flags).out


@pytest.mark.parametrize(
    ("data", "horizon", "message"),
    [
        (FRAME[:30], 28, "too few"),
        (FRAME.assign(rolls=FRAME.rolls[:150]), 28, "what really came is not known"),
        (FRAME.drop(columns="date"), "28d", "no dates"),
        (FRAME.assign(date=FRAME.date.dt.floor("3D")), 28, "dates repeat"),
    ],
)
def test_what_cannot_be_backtested_is_refused(data, horizon, message):
    with pytest.raises(ji.InputError, match=message):
        ji.backtest(KEY, data, totals, horizon)
