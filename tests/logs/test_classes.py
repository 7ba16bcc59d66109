"""Columns that are fitted given a class."""

import jax
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.simulators import Formula
from tests.logs.systems import jobs
from tests.released import SAMPLES


@pytest.mark.slow
def test_three_classes_keep_their_means(key):
    table = jobs(np.random.default_rng(0), 3000)
    posterior = ji.fit(key, table, classes="kind")
    means = ji.sample_frame(key, posterior, 50_000).groupby("kind", observed=True).time.mean()
    assert posterior.columns[0].labels == ("a", "b", "c")
    assert f"b {np.mean(table['kind'] == 'b'):.1%}" in str(posterior)
    np.testing.assert_allclose(means, [1, 10, 1], rtol=0.05)
    given = posterior.model.sample(key, 2000, given={"kind": 1})
    assert given[:, 1].mean() == pytest.approx(means["b"], abs=4 * 5 / 2000**0.5)


def test_the_mix_is_dirichlet_and_a_rare_class_borrows(key):
    times = np.r_[np.linspace(1, 3, 97), 9, 10, 11]
    posterior = ji.fit(key, {"kind": ["usual"] * 97 + ["rare"] * 3, "time": times}, classes="kind")

    def drawn(index):
        kind, time = posterior.draw(key, index).marginals.values()
        return kind.chances[0], time.of_class(0).mean()

    shares, means = np.array(jax.vmap(drawn)(np.arange(4000)), float)
    variance = 0.03 * 0.97 / 101
    assert shares.mean() == pytest.approx(0.03, abs=4 * (variance / 4000) ** 0.5)
    assert shares.var() == pytest.approx(variance, rel=4 * (4 / 4000) ** 0.5)
    assert means.mean() == pytest.approx((30 + times.mean()) / 4, abs=4 * means.std() / 4000**0.5)
    assert "rare-classes" in [note.code for note in posterior.notes]


@pytest.mark.slow
def test_observed_rows_come_back_with_their_classes(key):
    generator = np.random.default_rng(0)
    table = jobs(generator, 200)
    table["total"] = table["time"] + generator.exponential(0.05, 200)
    table["none"] = np.where(table["kind"] == "b", np.nan, table["time"] * 0 + 1)
    posterior = ji.fit(key, table, dependence="empirical", classes="kind")
    rows = np.asarray(posterior.draw(key).sample(key, 3000))
    assert {*map(tuple, rows[:, :3])} <= {*map(tuple, np.asarray(posterior.observations)[:, :3])}
    assert (rows[:, 3] == 1).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_an_output_that_turns_on_the_mix_is_covered():
    held = 0
    for seed in range(60):
        key, table = jax.random.key(seed), jobs(np.random.default_rng(seed), 200, (0.7, 0.15, 0.15))
        result = ji.quantify(
            key, ji.fit(key, table, classes="kind"), Formula("time"), 400, draws=200
        )
        held += result.interval[0] <= 2.35 <= result.interval[1]
    assert held >= 60 * 0.95 - 3 * (60 * 0.95 * 0.05) ** 0.5


@pytest.mark.slow
def test_seasons_can_stand_beside_the_classes_and_the_clock(key):
    clinic = ji.load(SAMPLES / "d4e2b71/clinic-estimate.jxi")
    shifts = ji.marginals.Seasonal([ji.marginals.Discrete([1]), ji.marginals.Discrete([2])])
    model = ji.InputModel({**clinic.marginals, "shift": shifts})
    rows = dict(zip(model.names, np.asarray(model.sample(key, 2000), float).T, strict=True))
    np.testing.assert_array_equal(rows["shift"], np.resize([1, 2], 2000))
    # The clinic is open from 8:00 to 16:00, and its second class takes twice as long.
    hours = np.cumsum(rows["interarrival"]) / 60 % 24
    assert hours.min() > 7.9 and hours.max() < 16.1
    quick, slow = (rows["service"][rows["kind"] == code].mean() for code in (0, 1))
    assert slow > 1.5 * quick
