import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxinput as ji
from jaxinput.data.reading import as_table
from jaxinput.inference.checks.pairs import _both_below
from jaxinput.inference.checks.rows import row_notes
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.methods.base import IndependentPosterior
from jaxinput.inference.methods.gaussian import GaussianPosterior

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KINDS = {
    "sorted-rows": "sorted",
    "trend": "trend",
    "periodic": "cycle",
    "autocorrelated": "autocorrelation",
    "time-series": "autocorrelation",
    "correlation-ignored": "ignored",
    "not-monotone": "turn",
    "tail-dependence": "tail",
}


def by_kind(notes):
    found = [(KINDS[note.code], note) for note in notes if note.code in KINDS]
    assert len(found) == len(dict(found)), "one note a kind"
    return dict(found)


def check(data, correlation=None):
    """The notes on data fitted with this Gaussian correlation or, given none, as independent."""
    table = as_table(data)
    dependence = IndependentPosterior(len(table.names))
    if correlation is not None:
        dependence = GaussianPosterior(np.asarray(correlation)[None], None)
    data_set = DataSet(table)
    flaws = (flaw.note for flaw in data_set.flaws(dependence))
    return by_kind([*row_notes(data_set.patterns, as_series=False), *flaws])


def score_correlation(data):
    return np.corrcoef(stats.norm.ppf(stats.rankdata(data, axis=0) / (len(data) + 1)).T)


def autoregression(rng, coefficient, shape):
    return signal.lfilter([1], [1, -coefficient], rng.normal(size=shape), axis=0)


def untidy_rows(rng, rows, inputs, correlation):
    """Independent Gaussian-copula rows: skewed, counted, binary and sparse columns, with gaps."""
    common, own = rng.normal(size=(rows, 1)), rng.normal(size=(rows, inputs))
    scores = correlation**0.5 * common + (1 - correlation) ** 0.5 * own
    shapes = [np.exp, np.round, lambda z: z > 0.3, lambda z: np.maximum(z - 1.5, 0)]
    values = np.column_stack([shapes[j % 4](scores[:, j]) for j in range(inputs)])
    return np.where(rng.random(values.shape) < 0.1, np.nan, values)


@pytest.mark.parametrize(
    ("rows", "inputs", "correlation", "tables"),
    [(20, 4, 0.5, 200), (100, 8, 0, 300), (400, 4, 0.8, 300), (2000, 4, 0.4, 100), (51, 600, 0, 8)],
)
@pytest.mark.slow
def test_false_alarms_are_rare(rows, inputs, correlation, tables):
    rng = np.random.default_rng(0)
    matrix = correlation + (1 - correlation) * np.eye(inputs) if correlation else None
    alarms = sum(
        len(check(untidy_rows(rng, rows, inputs, correlation), matrix)) for _ in range(tables)
    )
    # Six checks run on each table, each at a rate of 0.001.
    assert alarms <= stats.poisson.ppf(0.999, 6 * 0.001 * tables)


def test_autocorrelation_is_measured_and_not_taken_for_a_trend_or_a_cycle():
    rng = np.random.default_rng(1)
    for _ in range(20):
        data = {"calm": rng.normal(size=1000), "slow": np.exp(autoregression(rng, 0.8, 1000))}
        notes = check(data, np.eye(2))
        assert set(notes) == {"autocorrelation"}
    lagged = stats.spearmanr(data["slow"][1:], data["slow"][:-1]).statistic
    stated = float(notes["autocorrelation"].split("'slow' (")[1].split(")")[0])
    assert stated == pytest.approx(lagged, abs=0.01)
    assert "too narrow" in notes["autocorrelation"]
    assert "calm" not in notes["autocorrelation"]


def test_alternating_rows_are_not_said_to_narrow_the_interval():
    notes = check(autoregression(np.random.default_rng(2), -0.7, 500))
    assert set(notes) == {"autocorrelation"}
    assert "too narrow" not in notes["autocorrelation"]


def test_a_trend_is_named_with_its_direction_and_not_taken_for_autocorrelation():
    rng = np.random.default_rng(3)
    drift = np.linspace(0, 3, 300)
    notes = check({"up": rng.poisson(2 + 2 * drift), "down": rng.normal(-drift)}, np.eye(2))
    assert set(notes) == {"trend"}
    assert "'up' (rising)" in notes["trend"]
    assert "'down' (falling)" in notes["trend"]


def test_a_trend_too_faint_in_each_column_shows_in_their_sum():
    rates = np.linspace(0.4, 0.25, 51)[:, None] * np.ones(500)
    notes = check(np.random.default_rng(4).poisson(rates))
    assert "the columns taken together (falling)" in notes["trend"]


@pytest.mark.parametrize("length", [4, 7, 12, 24])
def test_a_cycle_is_given_its_length(length):
    rng = np.random.default_rng(5)
    season = np.sin(2 * np.pi * np.arange(1000) / length)
    values = np.where(rng.random(1000) < 0.1, np.nan, rng.poisson(10 + 6 * season))
    assert f"about {length} rows, in 'x0'." in check(values)["cycle"]


@pytest.mark.parametrize("direction", [1, -1])
def test_sorted_rows_get_one_note_about_their_order(direction):
    data = untidy_rows(np.random.default_rng(6), 300, 2, 0.7)
    notes = check(data[np.argsort(direction * data[:, 1])], [[1, 0.7], [0.7, 1]])
    assert set(notes) == {"sorted"}
    assert "sorted by 'x1'." in notes["sorted"]


def test_a_lone_one_in_the_last_row_is_not_sorting():
    assert not check([0] * 39 + [1])


def test_a_negligible_effect_in_a_long_table_passes():
    assert not check(autoregression(np.random.default_rng(7), 0.04, 50_000))


def test_a_turning_relation_is_named_once():
    rng = np.random.default_rng(8)
    heat = rng.normal(size=300)
    data = {"heat": heat, "power": heat**2 + rng.normal(size=300) / 2, "other": rng.random(300)}
    notes = check(data, np.eye(3))
    assert set(notes) == {"turn"}
    assert "in 'power' against 'heat'." in notes["turn"]


@pytest.mark.parametrize(
    ("signs", "corner"), [([1, 1], "both low"), ([-1, -1], "both high"), ([-1, 1], "high with low")]
)
def test_clayton_tails_are_found_in_their_corner(signs, corner):
    rng = np.random.default_rng(9)
    clayton = (1 + rng.exponential(size=(1000, 2)) / rng.gamma(1 / 2, size=(1000, 1))) ** (-1 / 2)
    notes = check(clayton * signs, score_correlation(clayton * signs))
    assert set(notes) == {"tail"}
    assert f"'x0' with 'x1' ({corner} in" in notes["tail"]


def test_student_tails_are_found():
    data = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=3, seed=10).rvs(4000)
    assert "tail" in check(data, score_correlation(data))


@pytest.mark.parametrize("correlation", [-0.9, 0, 0.3, 0.99])
def test_the_copula_agrees_with_scipy(correlation):
    law = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    expected = law.cdf(stats.norm.ppf([0.1, 0.04]))
    assert _both_below(0.1, 0.04, correlation) == pytest.approx(expected, abs=1e-5)


def test_fit_notes_the_dependence_that_it_was_told_to_ignore(key):
    data = untidy_rows(np.random.default_rng(11), 200, 3, 0.6)
    ignoring = by_kind(ji.fit(key, data, dependence="independent").notes)
    assert set(ignoring) == {"ignored"}
    assert "'x0' with 'x1'" in ignoring["ignored"]
    assert not by_kind(ji.fit(key, data).notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "kind", "detail"),
    [
        ("yaz_target.csv", "cycle", "about 7 rows"),
        ("bakery.csv", "cycle", "about 7 rows"),
        ("geyser.csv", "autocorrelation", "'waiting' (-0."),
        ("carparts.csv", "trend", "together (falling)"),
        ("loss_alae.tsv", "sorted", "'loss'"),
    ],
)
def test_the_known_patterns_of_real_data_are_found(shared_data, file, kind, detail):
    frame = pd.read_csv(shared_data / file, sep="\t" if file.endswith(".tsv") else ",")
    assert detail in check(frame.select_dtypes("number"))[kind]
