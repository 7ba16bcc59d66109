"""The paper's statistic: the correlation of normal scores."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.intermittent import catalogue, plan
from jaxinput.intermittent.histories import Histories

HISTORY = np.array([0, 3, 0, 0, 0, 9, 2, 0, 0, 5, 0, 3, 0, 0, 0, 0, 7, 4, 0, 1, 0, 0.0])


def gap_scores(history):
    times = np.flatnonzero(history)
    return stats.norm.ppf(stats.geom.cdf(np.diff(times, prepend=-1), len(times) / len(history)))


@pytest.mark.parametrize(
    ("family", "scored"),
    [
        ("normal", lambda sizes: sizes),
        ("lognormal", np.log),
        ("empirical", lambda sizes: stats.norm.ppf(stats.rankdata(sizes) / (len(sizes) + 1))),
    ],
)
def test_r_is_the_correlation_of_the_scores(family, scored):
    regular = np.resize([0, 1.0], len(HISTORY)) * np.arange(len(HISTORY))
    found = np.sin(
        catalogue.score_angles(Histories.of(np.column_stack([HISTORY, regular])), family)
    )
    wanted = stats.pearsonr(scored(HISTORY[HISTORY > 0]), gap_scores(HISTORY))[0]
    np.testing.assert_allclose(found, [wanted, 0], atol=1e-12)


@pytest.mark.slow
def test_the_null_is_that_of_the_papers_loop_over_paths(key):
    generator, theirs = np.random.default_rng(0), []
    while len(theirs) < 4000:
        history = generator.random(30) < 0.2
        if history.sum() >= 3 and np.ptp(gaps := gap_scores(history)) > 0:
            sizes = generator.normal(size=len(gaps))
            theirs.append([np.corrcoef(sizes, gaps)[0, 1], sizes.mean(), sizes.std(ddof=1)])
    paths = catalogue.null_paths(key, 30, 6, 10_000, "scores")
    ours = np.column_stack([np.sin(paths.angles), paths.location, paths.scale])
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 0.001
    # The paper's Table 1. A fixed number of demands would give 0.81.
    beyond = (abs(ours[:, 0]) > 0.89).mean()
    assert beyond == pytest.approx(0.05, abs=3 * (2 * 0.05 * 0.95 / 10_000) ** 0.5)


def test_the_command_tests_by_it(command, tmp_path):
    pd.DataFrame({"valve": HISTORY}).to_csv(tmp_path / "demand.csv", index=False)
    flags = "--holding", 1, "--backlog", 9, "--sizes", "normal", "--paths", 2000, "--json"
    found = command("intermittent", tmp_path / "demand.csv", *flags, "--statistic", "scores").json
    (item,), r = found["items"], stats.pearsonr(HISTORY[HISTORY > 0], gap_scores(HISTORY))[0]
    assert (found["statistic"], item["r"]) == ("scores", pytest.approx(r))
    demands = np.arange(3, len(HISTORY) + 1)
    chances = stats.binom.pmf(demands, len(HISTORY), 8 / len(HISTORY))
    wanted = np.average(stats.beta.sf(r**2, 0.5, demands / 2 - 1), weights=chances)
    assert item["correlation_p_value"] == pytest.approx(wanted, abs=3 * (2 * wanted / 2000) ** 0.5)


def test_an_unknown_statistic_is_refused():
    with pytest.raises(ji.InputError, match="Unknown statistic 'pearson'"):
        plan(jax.random.key(0), HISTORY, holding=1, backlog=9, statistic="pearson")
