"""A frequency table is its rows written out, at the cost of the table itself."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.data.table import written_out

HOURS = {"hours": [10, 20, 30, 40, np.nan], "count": [7000, 2000, 1000, 0, 500]}
PAIRS = {"a": [0, 0, 1, 1, 2], "b": [0, 1, 0, 1, 5], "count": [4000, 1000, 1000, 3990, 10]}
BINS = {"hours": [0, 5, 10, 20], "to": [5, 10, 20, np.inf], "count": [2000, 1900, 1500, 600]}


def counted(columns, times=1, **options):
    columns = columns | {"count": np.multiply(columns["count"], times)}
    return ji.read_table(columns, frequency="count", **options)


def draws_of(key, posterior, measure, count=1000):
    return np.asarray(jax.jit(jax.vmap(measure))(ji.core.draw(key, posterior, count)), float)


def first_mean(model):
    return model.stack.item(0).mean()


def assert_spread(draws, mean, deviation):
    """The standard errors are those of a normal sample's mean and deviation."""
    assert draws.mean() == pytest.approx(mean, abs=4 * deviation / len(draws) ** 0.5)
    assert draws.std() == pytest.approx(deviation, rel=4 / (2 * len(draws)) ** 0.5)


def test_a_billion_observations_take_the_room_of_three_rows(key, tmp_path):
    posterior = ji.fit(key, counted(HOURS, 90_000))
    assert sum(leaf.size for leaf in jax.tree.leaves(posterior)) < 3000
    (column,) = posterior.columns
    assert (posterior.rows, column.missing, column.mean) == (945_000_000, 45_000_000, 14)
    assert "900,000,000" in repr(posterior) and "thin" not in repr(posterior)
    ji.save(posterior, tmp_path / "hours.jxi")
    assert_spread(draws_of(key, ji.load(tmp_path / "hours.jxi"), first_mean), 14, (44 / 9e8) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "formula", "options"),
    [
        (PAIRS, "a * b", {}),
        pytest.param(HOURS, "hours", {}, marks=pytest.mark.long),
        pytest.param(
            BINS, "hours", {"marginals": "weibull", "censored": "upto:to"}, marks=pytest.mark.long
        ),
    ],
)
@pytest.mark.optimised
def test_the_interval_is_that_of_the_rows_written_out(key, columns, formula, options):
    table = counted(columns, censored=options.get("censored"))
    assert table.rows <= 5
    one, other = (
        ji.quantify(
            key, ji.fit(key, own, **options), ji.simulators.Formula(formula), 20_000, replications=2
        ).interval
        for own in (table, written_out(table))
    )
    # An end of 500 independent draws has an error of 0.12 deviations, or 3% of the width.
    assert one == pytest.approx(other, abs=4 * 2**0.5 * 0.03 * (other[1] - other[0]))


@pytest.mark.parametrize("times", [pytest.param(1, marks=pytest.mark.long), 100_000])
def test_binned_counts_have_the_likelihoods_own_spread(key, times):
    """Bins of one width make an exponential's likelihood a geometric one."""
    counts = np.array([4000, 2400, 1440, 2160])
    bins = {"hours": [0, 5, 10, 15], "to": [5, 10, 15, np.inf], "count": counts}
    table = counted(bins, times, censored="upto:to")
    posterior = ji.fit(key, table, "exponential", censored="upto:to")
    trials = times * (counts @ [1, 2, 3, 3])
    deviation = 5 / (0.6 * np.log(0.6) ** 2) * (0.6 * 0.4 / trials) ** 0.5
    assert_spread(draws_of(key, posterior, first_mean), -5 / np.log(0.6), deviation)
    assert f"{10_000 * times - 2160 * times:,} cells" in " ".join(posterior.notes)


def test_families_are_ranked_by_the_whole_likelihood(key):
    values = np.arange(12)
    counts = np.round(1e6 * stats.poisson.pmf(values, 2))
    table = counted({"calls": values, "count": counts})
    (best,) = ji.fit(key, table, "poisson").columns[0].ranking
    mean = np.average(values, weights=counts)
    assert best.log_likelihood == pytest.approx(counts @ stats.poisson.logpmf(values, mean))
    assert best.p_value > 0.5 and ji.fit(key, table, "geometric").notes[0].code == "family-rejected"


@pytest.mark.slow
def test_a_uniforms_ends_go_by_the_total(key):
    table = counted({"x": np.linspace(1, 2, 41), "count": np.full(41, 100)})
    posterior = ji.fit(key, table, "uniform")
    beyond = draws_of(key, posterior, lambda model: model.stack.item(0).support()[1]) - 2
    assert beyond.mean() == pytest.approx(1 / 4100, rel=4 / 1000**0.5)


@pytest.mark.slow
def test_what_needs_each_observation_says_so(key):
    posterior = ji.fit(key, counted(HOURS), "conjugate_exponential")
    assert "written-out" in [note.code for note in posterior.notes]
    assert len(posterior.observations) == 10_500
    with pytest.raises(ji.InputError, match="Written out for the dependence that was named"):
        ji.fit(key, counted(PAIRS, 10_000), dependence="gaussian")
    with pytest.raises(ji.InputError, match="may sum to"):
        counted(PAIRS, 10**6)
