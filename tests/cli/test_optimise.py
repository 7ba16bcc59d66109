"""From a file of demand to a table of stock levels."""

import json

import numpy as np
import pandas as pd
import pytest

MEANS = np.array([20, 20, 30, 30, 50, 90, 10])


@pytest.fixture
def sales(tmp_path):
    dates = pd.date_range("2026-01-07", periods=200)
    rolls = np.random.default_rng(0).poisson(MEANS[dates.day_of_week])
    frame = pd.DataFrame({"date": dates, "rolls": rolls})
    frame.to_csv(tmp_path / "sales.csv", index=False)
    return frame, tmp_path / "sales.csv"


@pytest.mark.slow
@pytest.mark.optimised
def test_each_weekday_gets_its_best_number_of_cases(command, sales, tmp_path):
    frame, path = sales
    settings = "shelf_life=1", "lost_sales=true", "case_size=6", "shortage_cost=3", "warmup=0"
    flags = [part for setting in settings for part in ("--set", setting)]
    written = "-o", tmp_path / "levels.csv", "--report", tmp_path / "plan.html"
    done = command("optimise", path, *flags, *written, "--horizon", 28, "--json")
    assert done.code == 0, done.err
    optimum = json.loads(done.out)["optimum"]
    (levels,) = optimum["decision"]["base_stock"]

    def cost(stock):
        left = np.asarray(stock)[frame.date.dt.day_of_week] - frame.rolls
        return np.maximum(left, -3 * left).groupby(frame.date.dt.day_of_week).mean()

    least = np.min([cost([6 * cases] * 7) for cases in range(25)], axis=0)
    assert not np.mod(levels, 6).any() and cost(levels).sum() < 1.02 * least.sum()
    table = pd.read_csv(tmp_path / "levels.csv", index_col="product")
    assert table.loc["rolls", "base_stock[Saturday]"] == levels[5]
    assert f">{levels[5]}</td>" in (tmp_path / "plan.html").read_text()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--set", "lead_time=1,2"], "one value"),
        (["--at-least", "line_fill_rate=95"], "write 0.95"),
        (["--at-least", "fill=0.9"], "line_fill_rate"),
        (["--choose", "base_stock,order_quantity"], "not both"),
        (["--set", "base_stock=5"], "Leave out"),
    ],
)
def test_a_request_without_an_answer_is_refused(command, sales, flags, cause):
    done = command("optimise", sales[1], "--dependence", "independent", *flags)
    assert done.code == 2 and cause in done.err
