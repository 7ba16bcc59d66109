import dataclasses
import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.inference.posterior import without_summaries
from jaxinput.marginals.conditional import CLOCK, Index
from jaxinput.models.input_model import for_compiling
from jaxinput.notes import Setting
from jaxinput.numerics.stack import parts_of
from jaxinput.runtime.origin import Origin
from jaxinput.storage.classes import STORED_CLASSES
from tests.released import SAMPLES


@pytest.fixture(scope="module")
def posterior():
    return ji.load(SAMPLES / "posterior-v1.jxi")


def rewritten(source, target, edit):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        manifest = json.loads(old.read("manifest.json"))
        edit(manifest)
        new.writestr("manifest.json", json.dumps(manifest))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    return target


def test_a_version_1_posterior_opens_whole(key, precision):
    """It was fitted to the 12 rows below, with a prior over 0 to 4 for the orders."""
    posterior = ji.load(SAMPLES / "posterior-v1.jxi")
    minutes = [0.5, 1.25, 2, 2.5, 3.75, 4, 5.5, 6, 7.25, 8, 9.5, np.nan]
    orders = [0, 0, 1, 0, 1, 2, 1, 2, 3, 2, 3, 3]
    np.testing.assert_array_equal(posterior.observations, np.transpose([minutes, orders]))
    assert [(c.name, c.kind, c.missing) for c in posterior.columns] == [
        ("minutes", "continuous", 1),
        ("orders", "discrete", 0),
    ]
    assert posterior.correlation.shape == (1024, 2, 2)
    assert posterior.correlation.dtype == precision
    assert posterior.convergence.converged
    assert any("1 missing cell" in note for note in posterior.notes)
    probabilities = posterior.model.marginals["orders"].probabilities[:5]
    np.testing.assert_allclose(probabilities, np.array([3.2, 3.2, 3.2, 3.2, 0.2]) / 13, rtol=1e-6)
    drawn = np.asarray(posterior.sample(key, 50, draws=100)).reshape(-1, 2)
    assert np.corrcoef(drawn.T)[0, 1] > 0.5


def test_a_version_1_model_opens_whole():
    model = ji.load(SAMPLES / "model-v1.jxi")
    assert model.names == ("gap", "size")
    assert model.marginals["gap"].quantile(0.5) == pytest.approx(2 * np.log(2))
    np.testing.assert_array_equal(model.marginals["size"].values, [1, 2, 5])
    np.testing.assert_allclose(model.dependence.correlation, [[1, 0.5], [0.5, 1]], rtol=1e-6)


def test_a_version_2_posterior_opens_whole(key):
    """Two data sets of unequal length, combined with a specified model that has seasons."""
    posterior = ji.load(SAMPLES / "posterior-v2.jxi")
    assert (posterior.names, posterior.rows) == (("minutes", "orders", "repair"), 10)
    np.testing.assert_allclose(np.nansum(posterior.observations, axis=0), [23.25, 5, 0])
    assert (posterior.notes[0].code, posterior.notes[0].facts["rows"]) == ("thin-data", 6)
    repairs = np.asarray(posterior.sample(key, 2, draws=50))[..., 2]
    assert repairs[:, 0].max() < 6 and repairs[:, 1].min() > 8


@pytest.mark.parametrize(("kind", "suffix"), [("posterior", ""), ("model", "-estimate")])
def test_a_version_3_file_opens_whole(kind, suffix):
    """Each joins the version 2 samples of a clinic's log and of a table with three seasons."""
    stored = ji.load(SAMPLES / f"{kind}-v3.jxi")
    assert stored.names == ("interarrival", "kind", "service", "x0", "x1")
    assert stored.origin == Origin(time_unit="min")
    indices = parts_of(stored, Index)
    assert [(index.name, index.period) for index in indices] == [(CLOCK, 1), ("seasons", 3)]
    (on_the_clock,) = (note for note in stored.notes if note.code == "arrivals-on-the-clock")
    assert Setting("cycle", "none") in on_the_clock.parts
    for part, name in zip(stored.component.parts, ("clinic", "seasonal-table"), strict=True):
        earlier = ji.load(SAMPLES / f"d4e2b71/{name}{suffix}.jxi").component
        jax.tree.map(np.testing.assert_array_equal, part, earlier)


def test_saving_and_loading_changes_nothing(posterior, tmp_path):
    for original in (posterior, posterior.model):
        ji.save(original, tmp_path / "copy.jxi")
        copy = ji.load(tmp_path / "copy.jxi")
        assert jax.tree.structure(copy) == jax.tree.structure(original)
        jax.tree.map(np.testing.assert_array_equal, copy, original)


def test_a_failed_save_leaves_the_old_file(posterior, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.jxi").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ji.InputError, match="No space left"):
        ji.save(posterior, tmp_path / "model.jxi")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_users_own_class_is_not_saved(tmp_path):
    class Own(ji.dependence.Independent):
        pass

    with pytest.raises(ji.InputError, match="Own is not one"):
        ji.save(ji.InputModel([ji.marginals.Exponential()], Own(1)), tmp_path / "own.jxi")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda manifest: manifest.update(version=4), "newer jaxinput"),
        (lambda manifest: manifest["content"].update({"class": "os.system"}), "newer jaxinput"),
        (lambda manifest: manifest["content"]["fields"].update(extra=1), "newer jaxinput"),
        (lambda manifest: manifest["content"]["fields"].pop("dependence"), "damaged"),
        (lambda manifest: manifest["content"]["fields"].update(names=["one"]), "damaged"),
        (lambda manifest: manifest["content"]["fields"].update(scheme="other"), "damaged"),
        (lambda manifest: manifest["content"]["fields"].update(notes=7), "damaged"),
        (lambda m: m["content"]["fields"]["observations"].update(dtype="object"), "damaged"),
        (lambda manifest: manifest.update(content=3), "holds no model"),
    ],
)
def test_newer_or_inconsistent_files_are_refused(tmp_path, edit, cause):
    with pytest.raises(ji.InputError, match=cause):
        ji.load(rewritten(SAMPLES / "posterior-v1.jxi", tmp_path / "edited.jxi", edit))


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    whole = (SAMPLES / "model-v1.jxi").read_bytes()
    original, path = ji.load(SAMPLES / "model-v1.jxi"), tmp_path / "damaged.jxi"
    for position in range(0, len(whole), 13):
        path.write_bytes(whole[:position])
        with pytest.raises(ji.InputError, match="damaged"):
            ji.load(path)
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            loaded = ji.load(path)
        except ji.InputError:
            continue
        jax.tree.map(np.testing.assert_array_equal, loaded, original)


def test_every_class_keeps_the_fields_that_files_hold():
    """A field that is renamed or removed, or added with no default, would strand old files."""
    written = json.loads(Path(__file__).with_name("classes.json").read_text())
    for name, stored in written.items():
        fields = dataclasses.fields(STORED_CLASSES[name])
        required = {field.name for field in fields if field.default is dataclasses.MISSING}
        assert required <= set(stored) <= {field.name for field in fields}, name
    assert written.keys() == STORED_CLASSES.keys(), "list the new class in classes.json"


@pytest.mark.parametrize("suffix", ["", "-estimate"])
def test_the_origin_of_version_2_comes_from_its_notes(suffix):
    def origin(name):
        return ji.load(SAMPLES / f"d4e2b71/{name}{suffix}.jxi").origin

    assert origin("classes") == Origin()
    assert origin("clinic").time_unit == "min"
    assert origin("patience").has_patience and not origin("clinic").has_patience
    workshop = origin("workshop")
    assert len(workshop.most_busy) == len(workshop.activities) > 1


def test_an_origin_is_saved_but_compiles_nothing_anew(posterior, tmp_path):
    changed = dataclasses.replace(posterior, origin=Origin("min", ("repair",), (4,)))
    ji.save(changed, tmp_path / "log.jxi")
    assert ji.load(tmp_path / "log.jxi").model.origin == changed.origin
    structure = jax.tree.structure
    assert structure(without_summaries(changed)) == structure(without_summaries(posterior))
    assert structure(for_compiling(changed.model)) == structure(for_compiling(posterior.model))
