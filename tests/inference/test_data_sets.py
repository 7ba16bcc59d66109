"""What is prepared before a fit, and the facts that outlive it."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxinput as ji


@pytest.fixture(scope="module")
def calls():
    """Ten working days of 80 calls, of which a fifth hang up."""
    generator = np.random.default_rng(0)
    seconds = np.sort(generator.uniform(9, 17, (10, 80))) * 3600 + 86400 * np.arange(10)[:, None]
    hangs_up = generator.random(800) < 0.2
    return {
        "at": pd.Timestamp("2024-01-08") + pd.to_timedelta(seconds.ravel().round(3), unit="s"),
        "wait": generator.exponential(30, 800),
        "outcome": np.where(hangs_up, "HANG", "AGENT"),
    }


def codes(source):
    return {note.code for note in source.notes}


@pytest.mark.parametrize("patience", [None, ("wait", "outcome=HANG")])
def test_nights_are_said_to_be_left_out_only_where_the_fit_leaves_them_out(calls, patience, key):
    table = ji.read_table(calls, arrivals="at", patience=patience)
    assert "pauses-left-out" in codes(table)
    assert "pauses-left-out" not in codes(ji.fit(key, table, dependence="independent"))
    assert "pauses-left-out" in codes(ji.fit(key, table, dependence="independent", cycle="none"))


def test_a_logs_facts_reach_the_posterior(calls, key):
    table = ji.read_table(calls, arrivals="at", patience=("wait", "outcome=HANG"), time_unit="min")
    origin = ji.fit(key, table, dependence="independent").origin
    assert origin.time_unit == "min"
    assert origin.has_patience


def test_a_copy_with_other_values_keeps_the_origin_but_not_the_times(calls):
    table = ji.read_table(calls, arrivals="at")
    halved = dataclasses.replace(table, values=table.values / 2)
    assert table.reading.log is not None
    assert halved.reading.log is None
    assert halved.origin.set_aside == ("outcome",)


def test_flags_may_be_text_beside_a_column_of_another_length(key):
    generator = np.random.default_rng(0)
    columns = {
        "life": generator.exponential(5, 40),
        "status": ["running", "failed", "failed", "failed"] * 10,
        "repair": generator.exponential(1, 25),
    }
    marginals = {"life": "kaplan_meier"}
    posterior = ji.fit(key, columns, marginals, "independent", censored="status is running")
    assert posterior.names == ("life", "repair")
    assert any("10 cells known only to be at least" in note for note in posterior.notes)
