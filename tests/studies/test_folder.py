import dataclasses
import errno
import json
import os
import shutil
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxinput as ji
from jaxinput.runtime.fingerprint import Fingerprint
from jaxinput.studies import run
from jaxinput.studies.cells import IntervalCell
from jaxinput.studies.folder import first_difference, open_folder

assert_same = partial(pd.testing.assert_frame_equal, check_exact=True)


@pytest.fixture
def ran(monkeypatch):
    """The macro-replications that are run from now on."""
    numbers, original = [], IntervalCell.run

    def counting(cell, key, macroreps):
        numbers.extend(macroreps)
        return original(cell, key, macroreps)

    monkeypatch.setattr(IntervalCell, "run", counting)
    return numbers


def test_a_rerun_does_only_what_is_lacking(key, study, whole, tmp_path, ran):
    first = run(key, study, tmp_path, macroreps=13)
    assert_same(run(key, study, tmp_path).summary, whole.summary)
    assert_same(run(key, study, tmp_path, macroreps=13).summary, first.summary)
    assert sorted(ran) == list(range(study.macroreps))
    assert np.allclose(pd.read_csv(tmp_path / "summary.csv")["mse"], first.summary["mse"])


@pytest.mark.parametrize(
    "fault", [OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), KeyboardInterrupt()]
)
def test_a_full_disk_or_an_interrupt_loses_nothing(key, study, whole, tmp_path, monkeypatch, fault):
    room = iter(range(6))

    def fsync(file):
        if next(room, None) is None:
            raise fault

    with monkeypatch.context() as patch, pytest.raises((ji.InputError, KeyboardInterrupt)):
        patch.setattr(os, "fsync", fsync)
        run(key, study, tmp_path)
    assert len(list((tmp_path / "batches").iterdir())) == 5
    assert_same(run(key, study, tmp_path).summary, whole.summary)


@pytest.mark.parametrize("damage", ["", '{"cell": 0', "[]", '{"macroreps": [8], "records": [[]]}'])
def test_a_damaged_batch_is_run_again(key, study, tmp_path, ran, damage):
    before = run(key, study, tmp_path, macroreps=16, batch=8)
    (tmp_path / "batches" / "0-8.json").write_text(damage)
    after = run(key, study, tmp_path, macroreps=16, batch=8)
    assert_same(after.summary, before.summary)
    assert ran[16:] == list(range(8, 16))
    assert "1 batch file" in after.notes[0]


def test_another_studys_folder_is_refused_and_left_alone(key, study, tmp_path):
    run(key, study, tmp_path, macroreps=4)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.json")}
    (problem,), change = study.problems, dataclasses.replace
    wider = ji.InputModel({"demand": ji.marginals.Normal(10.0, 2.001)})
    others = {
        "cells": change(study, rows=41),
        "level": change(study, level=0.9),
        "draws": change(study, methods=[change(m, draws=99) for m in study.methods]),
        "scale": change(study, problems=change(problem, model=wider)),
        "text": change(study, problems=change(problem, simulator=ji.simulators.Formula("-demand"))),
    }
    for part, other in others.items():
        with pytest.raises(ji.InputError, match=f"different study: they differ in '{part}'"):
            run(key, other, tmp_path)
    with pytest.raises(ji.InputError, match="differ in 'seed'"):
        run(jax.random.key(1), study, tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.json")}


def test_a_users_function_is_known_by_its_code_and_what_it_reads():
    describe = Fingerprint().outline

    def compiled(source):
        members = {"__name__": "users_file"}
        exec(source, members)
        return json.loads(json.dumps(describe(members["simulate"])))

    source = (
        "LIMIT = 3\ndef part(x): return x.max()\ndef simulate(k, x, a=1): return part(x) > LIMIT"
    )
    assert first_difference(compiled(source), compiled(source)) is None
    for edit in (("3", "4"), ("max", "min"), ("a=1", "a=2"), (">", "<")):
        assert first_difference(compiled(source), compiled(source.replace(*edit))) is not None
    table = np.arange(1000.0)
    assert first_difference(describe(table), describe(table * (1 + 1e-9))) is None
    assert first_difference(describe(table), describe(table[::-1])) is not None


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("thesis.tex", "", "holds other files"),
        ("study.json", "{", "damaged"),
        ("study.json", '{"format": "jaxinput study", "version": 99}', "Upgrade jaxinput"),
    ],
)
def test_a_folder_with_other_content_is_refused(key, study, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ji.InputError, match=message):
        run(key, study, tmp_path)
    assert (tmp_path / name).read_text() == content


def test_a_folder_in_use_is_refused(key, study, tmp_path):
    with open_folder(tmp_path, {}), pytest.raises(ji.InputError, match="Another run is using"):
        run(key, study, tmp_path)


def test_a_folder_of_format_1_opens_whole(key, study, study_file, tmp_path, ran):
    folder = shutil.copytree(study_file.with_name("folder-v1"), tmp_path / "folder")
    stored = pd.read_csv(folder / "summary.csv")
    pd.testing.assert_frame_equal(run(key, study, folder, macroreps=3).summary, stored)
    assert not ran


@pytest.mark.parametrize(
    ("former", "budget"),
    [
        ({"interval": "metamodel", "replications": 3}, 300),
        ({"interval": "sequential", "replications": None}, 3 * 40),
        ({"interval": "sequential", "replications": 2, "budget": 70}, 70),
    ],
)
def test_a_folder_with_a_withdrawn_method_opens_under_the_regression(
    key, study, tmp_path, monkeypatch, former, budget
):
    def answer(cell, key, macroreps):
        return [[{"method": "old", "estimate": 1.0, "low": 0.0, "high": 2.0}] for _ in macroreps]

    def with_budget(runs):
        method = ji.studies.Method("old", interval="regression", draws=40, budget=runs)
        return dataclasses.replace(study, methods=method, macroreps=2)

    monkeypatch.setattr(IntervalCell, "run", answer)
    before = run(key, with_budget(budget), tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    manifest["settings"][0]["methods"][0] |= {"budget": None, **former}
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    monkeypatch.setattr(IntervalCell, "run", None)
    assert_same(run(key, with_budget(budget), tmp_path).summary, before.summary)
    with pytest.raises(ji.InputError, match="differ in 'budget'"):
        run(key, with_budget(budget + 1), tmp_path)
