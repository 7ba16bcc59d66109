"""Patience from a log, in which the served only bound theirs."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji

PATIENCE = ("wait", "outcome=HANG")


def calls(rows=600):
    generator = np.random.default_rng(0)
    patience, offered = 60 * generator.weibull(0.8, rows), generator.exponential(70, rows)
    hangs = patience < offered
    return pd.DataFrame(
        {
            "time": generator.exponential(30, rows).cumsum(),
            "wait": np.minimum(patience, offered),
            "outcome": np.where(hangs, "HANG", "AGENT"),
            "talk": generator.exponential(100, rows) * ~hangs,
        }
    )


def test_the_served_bound_patience_and_the_unserved_have_no_service_time():
    frame = calls()
    table = ji.read_table(frame, arrivals="time", patience=PATIENCE, where="time>100")
    frame = frame[frame.time > 100]
    assert table.names == ("interarrival", "talk", "patience")
    np.testing.assert_array_equal(table["patience"], frame.wait)
    np.testing.assert_array_equal(
        table["talk"][:-1], frame.talk.where(frame.outcome == "AGENT")[1:]
    )
    assert {"patience", "unserved-cells"} <= {note.code for note in table.notes}


@pytest.mark.parametrize(
    ("changes", "patience", "said"),
    [
        ({}, ("wait", "outcome=GONE"), "No row meets `patience="),
        ({}, "wait", "column of waits, and then the condition"),
        ({"wait": -1.0}, PATIENCE, "cannot be negative"),
        ({"Patience": 1}, PATIENCE, "already named"),
    ],
)
def test_a_mistake_is_named(changes, patience, said):
    with pytest.raises(ji.InputError, match=said):
        ji.read_table(calls(30).assign(**changes), patience=patience)


def test_the_posterior_is_about_kaplan_and_meiers_estimate_with_greenwoods_error(key, tmp_path):
    frame = calls()
    ji.save(
        ji.fit(key, ji.read_table(frame[["wait", "outcome"]], patience=PATIENCE)),
        tmp_path / "a.jxi",
    )
    posterior, times = ji.load(tmp_path / "a.jxi"), np.array([5.0, 30.0, 90.0])
    curve = stats.ecdf(stats.CensoredData.right_censored(frame.wait, frame.outcome == "AGENT")).cdf
    low, high = (end.evaluate(times) for end in curve.confidence_interval(0.6827))

    def below(index):
        return posterior.draw(key, index).marginals["patience"].cdf(times)

    draws = np.asarray(jax.jit(jax.vmap(below))(np.arange(1000)))
    # An exact value's weight is spread halfway to its neighbours.
    np.testing.assert_allclose(draws.mean(axis=0), curve.evaluate(times), atol=0.005)
    np.testing.assert_allclose(draws.std(axis=0), (high - low) / 2, rtol=4 / np.sqrt(2000))


def test_what_outlasts_every_wait_goes_at_the_mean_hazard(key):
    patience = np.random.default_rng(0).exponential(10, 2000)
    table = {"wait": np.minimum(patience, 4), "served": patience > 4}
    marginal = ji.fit(key, table, "kaplan_meier", censored="served").model.marginals["wait"]
    assert marginal.mean() == pytest.approx(10, rel=4 / np.sqrt((patience < 4).sum()))
