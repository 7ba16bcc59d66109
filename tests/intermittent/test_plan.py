"""The catalogue's estimates, tests and targets."""

import itertools
import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxinput as ji
from jaxinput.intermittent import backtest, catalogue, plan
from jaxinput.intermittent.backtesting import sba_targets

pytestmark = pytest.mark.optimised

COSTS = {"holding": 1, "backlog": 9}
NORMAL, WHOLE = stats.norm(10, 2), stats.geom(0.5)
PATHS = 2000


def planned(values, **options):
    return plan(jax.random.key(0), values, **(COSTS | {"paths": PATHS} | options))


def histories(periods, p, r, items, size=NORMAL, seed=0):
    first, second = np.random.default_rng(seed).standard_normal((2, periods, items))
    times = np.cumsum(stats.geom.ppf(stats.norm.cdf(first), p), axis=0).astype(int) - 1
    sizes = size.ppf(stats.norm.cdf(r * first + np.sqrt(1 - r * r) * second))
    values, (demand, item) = np.zeros((periods, items)), np.nonzero(times < periods)
    values[times[demand, item], item] = sizes[demand, item]
    return values


SHARES = (np.arange(400) + 0.5) / 400


def size_cdf(score, gap, p, r):
    """Given the gap, by averaging over its scores."""
    scores = stats.norm.isf((1 - p) ** np.asarray(gap)[..., None] * (1 - p * SHARES))
    return stats.norm.cdf((np.asarray(score)[..., None] - r * scores) / np.sqrt(1 - r * r)).mean(-1)


def log_likelihood(history, r):
    times = np.flatnonzero(history)
    gaps, sizes, p = np.diff(times, prepend=-1) - 1, history[times], len(times) / len(history)
    low = stats.norm.ppf((stats.rankdata(sizes, "min") - 1) / len(sizes))
    high = stats.norm.ppf(stats.rankdata(sizes, "max") / len(sizes))
    return np.log(size_cdf(high, gaps, p, r) - size_cdf(low, gaps, p, r) + 1e-300).sum()


@pytest.mark.parametrize(("size", "r"), [(NORMAL, 0.6), (WHOLE, -0.5)])
def test_r_maximises_the_likelihood_of_intervals(size, r, precision):
    history = histories(100, 0.4, r, 1, size)[:, 0]
    best = optimize.minimize_scalar(lambda r: -log_likelihood(history, r), bounds=(-0.95, 0.95))
    assert planned(history).items[0].r == pytest.approx(best.x, abs=0.005)


def test_the_dependent_target_averages_over_the_posterior():
    history = np.append(histories(50, 0.4, 0.6, 1)[:, 0], [11, 0, 0, 0])
    sizes, rs = history[history > 0], np.linspace(-0.98, 0.98, 99)
    weights = np.exp([log_likelihood(history, r) for r in rs]) * np.sqrt(1 - rs**2)
    p, count = len(sizes) / len(history), len(sizes)
    predictive = stats.t(count - 1, sizes.mean(), sizes.std(ddof=1) * np.sqrt(1 + 1 / count))

    def slope(stock):
        below = [size_cdf(stats.norm.ppf(predictive.cdf(stock)), 3, p, r) for r in rs]
        return 1 - 10 * p * (1 - np.average(below, weights=weights))

    item = planned(history, sizes="normal").items[0]
    assert item.dependent_target == pytest.approx(optimize.brentq(slope, 5, 20), abs=0.005)
    assert item.independent_target == pytest.approx(predictive.ppf(1 - 0.1 / p))


def test_the_correlation_test_is_exact():
    """Over all ways to place these sizes, each p-value is the share that is as extreme."""
    orders = sorted(set(itertools.permutations([1, 1, 1, 2, 5])))
    places = list(itertools.combinations(range(8), 5))
    values = np.zeros((8, len(places) * len(orders)))
    for item, (place, order) in enumerate(itertools.product(places, orders)):
        values[place, item] = order
    frame = planned(values).to_frame()
    tails = np.minimum(stats.rankdata(frame.r, "max"), stats.rankdata(-frame.r, "max")) / len(frame)
    error = 2 * np.sqrt(tails * (1 - tails) / PATHS)
    assert (abs(frame.correlation_p_value - np.minimum(2 * tails, 1)) < 4 * error + 2 / PATHS).all()


def test_the_operational_test_against_direct_simulation():
    """Shuffled histories give the null's targets, and the normal loss function their regrets."""
    history = np.append(histories(60, 0.4, 0.5, 1)[:, 0], [11, 0, 0, 0])
    rng, count = np.random.default_rng(1), np.count_nonzero(history)
    shuffled = rng.permuted(np.tile(history[:, None], 1000), axis=0)
    frame = planned(np.column_stack([history, shuffled]), sizes="normal").to_frame()
    p, grid = count / len(history), np.linspace(-0.95, 0.95, 39)
    service = 1 - 0.1 / p
    roots = [optimize.brentq(lambda z, r=r: size_cdf(z, 3, p, r) - service, -6, 6) for r in grid]
    observed, *null = np.interp(frame.r, grid, roots)
    sizes = rng.standard_normal((count, len(null)))

    def cost(stock):
        return stats.norm.pdf(stock) + stock * (stats.norm.cdf(stock) - service)

    expected = np.mean(cost(sizes.mean(0) + sizes.std(0, ddof=1) * null) >= cost(observed))
    error = np.sqrt(expected * (1 - expected) * (1 / len(null) + 1 / PATHS))
    assert 0.01 < expected < 0.5
    assert abs(frame.operational_p_value.iloc[0] - expected) < 4 * error


@pytest.mark.parametrize(("periods", "size"), [(30, NORMAL), (60, WHOLE)])
def test_true_nulls_are_rarely_rejected(periods, size):
    frame = planned(histories(periods, 0.4, 0, 1000, size)).to_frame()
    assert 0.025 < (frame.correlation_p_value <= 0.05).mean() <= 0.07
    assert (frame.operational_p_value <= 0.05).mean() <= 0.07
    assert not frame.correlated.any()


@pytest.mark.slow
def test_power_and_false_discoveries():
    r = np.repeat([0.6, 0], 200)
    frame = planned(histories(250, 0.4, r, len(r)), sizes="normal").to_frame()
    dependent, null = frame[r > 0], frame[r == 0]
    assert abs(dependent.r.mean() - 0.6) < 0.01 + 3 * dependent.r.sem()
    assert (dependent.correlation_p_value <= 0.05).mean() > 0.95
    assert (dependent.operational_p_value <= 0.05).mean() > 0.5
    assert null.correlated.sum() <= 0.05 * frame.correlated.sum()
    modelled = frame.verdict == "model the dependence"
    assert (modelled == (stats.false_discovery_control(frame.operational_p_value) <= 0.05)).all()
    assert (frame.target == frame.dependent_target.where(modelled, frame.independent_target)).all()
    assert frame.target[modelled & (frame.since == 0)].mean() == pytest.approx(10.018, abs=0.1)


def test_items_share_a_null_and_do_not_affect_each_other(monkeypatch):
    history = histories(60, 0.4, 0.3, 1, WHOLE)
    values = np.random.default_rng(0).permuted(np.tile(history, 50), axis=0)
    values[:, 40:] = np.minimum(values[:, 40:], 2)
    nulls, examine = [], catalogue.examine

    def counting(paths, batch, cells):
        nulls.append(int(batch.patterns))
        return examine(paths, batch, cells)

    monkeypatch.setattr(catalogue, "examine", counting)
    together = planned(values)["x45"]
    assert nulls == [2]
    alone = planned(values[:, 45]).items[0]
    for name in ("r", "correlation_p_value", "operational_p_value", "dependent_target"):
        assert getattr(alone, name) == getattr(together, name)


NAN = math.nan
ODD_ITEMS = {
    "never": ([0] * 12, 0, "No demand"),
    "unknown": ([NAN] * 12, 0, "No demand"),
    "once": ([0] * 11 + [4], 0, "too rare"),
    "thrice": ([0, 2, 0, 0, 7, 0, 0, 3, 0, 0, 0, 0], 3, "too few"),
    "equal": ([5, 0] * 6, 5, "same size"),
    "always": (list(range(1, 13)), 11, "no gaps"),
    "returns": ([0, -3, 2, 0] * 3, 2, "below 0"),
    "ended": ([0, 2, 0] + [NAN] * 9, 2, "stops early"),
    "holes": ([0, NAN, 2, 0] * 3, 2, "passed over"),
}


@pytest.mark.parametrize("sizes", ["empirical", "lognormal"])
def test_odd_items_get_a_target_and_a_note(sizes):
    found = planned({name: values for name, (values, *_) in ODD_ITEMS.items()}, sizes=sizes)
    for name, (_, target, note) in ODD_ITEMS.items():
        item = found[name]
        assert math.isnan(item.r) and item.verdict == "ignore the dependence"
        assert note in " ".join(item.notes)
        assert item.target == target or (name, sizes) == ("always", "lognormal")
        assert item.target % 1 == 0
    assert "'returns'" in next(note for note in found.notes if note.code == "negative-demand")
    assert (found["holes"].periods, found["holes"].since) == (9, 1)


def test_categories_are_not_demand():
    found = planned({"open": ["yes", "no", "yes"], "valve": [0, 2, 0]})
    assert [item.name for item in found.items] == ["valve"]
    assert "not demand: 'open'" in " ".join(found.notes)


def test_costs_by_item():
    values = {"a": [0, 2, 0, 7, 3, 0], "b": [0, 2, 0, 7, 3, 0]}
    for backlog in ([9, 2], {"b": 2, "a": 9, "c": 1}, pd.Series({"b": 2, "a": 9})):
        assert [item.target for item in planned(values, backlog=backlog).items] == [7, 2]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"holding": {"x0": 1}}, "no holding cost for 'x1'"),
        ({"backlog": [1, -2]}, "backlog cost of 'x1'"),
        ({"backlog": [1, 2, 3]}, "for 2 items"),
        ({"sizes": "normall"}, "Did you mean 'normal'"),
        ({"fdr": 5}, "between 0 and 1"),
        ({"paths": 3}, "at least 100"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(ji.InputError, match=cause):
        planned(np.ones((4, 2)), **options)


def test_the_backtest_plans_from_the_past_and_keeps_leftovers(key):
    # From these pasts the targets are 4, 4 and 0, when 4 units are still in stock.
    values = np.array([[4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 6], [1] * 8 + [NAN] * 3]).T
    found = backtest(key, values, 3, **COSTS)
    assert found.policies["plan"].cost == pytest.approx((4 + 4 + 9 * 2) / 3)
    assert found.policies["independent"].fill_rate == pytest.approx(4 / 6)
    assert found.items == 1 and "1 item" in found.notes[0]


def test_sba_on_a_regular_series():
    """Size 6 every third period: Croston's forecast is 2, and the errors are those of 1.9."""
    series = np.tile([0, 0, 6.0], 100)[:, None]
    weights = 0.9 ** np.arange(3)
    variance = np.average([4.1**2, 1.9**2, 1.9**2], weights=weights)
    chance = 1.9 / variance
    ratios = np.array([0.01, 0.1, 0.3])
    expected = stats.nbinom.ppf(1 - ratios, 1.9 * chance / (1 - chance), chance)
    np.testing.assert_array_equal(sba_targets(np.tile(series, 3), ratios), expected)
