"""A specification that leaves something out, or asks for what cannot be had."""

import pytest

import jaxinput as ji
from jaxinput.errors import InputError
from jaxinput.storage.spec_file import read_spec


@pytest.fixture
def spec(tmp_path):
    def written(marginal):
        path = tmp_path / "spec.toml"
        path.write_text(f"version = 1\n[inputs]\nwork = {{{marginal}}}\n")
        return path

    return written


def test_the_command_refuses_a_family_without_its_scale(command, spec):
    finished = command("quantify", spec('family = "gamma", shape = 2'), "--formula", "work")
    assert finished.code == 2
    assert "'work'" in finished.err and "needs 'scale'" in finished.err
    assert "scale = 1" in finished.err


@pytest.mark.parametrize(
    ("marginal", "lacking"),
    [
        ('family = "exponential"', "scale"),
        ('family = "weibull", shape = 2', "scale"),
        ('family = "lomax", shape = 3', "scale"),
        ('family = "log_logistic", shape = 3', "scale"),
        ('family = "normal", location = 40', "scale"),
        ('family = "normal", scale = 4', "location"),
        ('family = "logistic", location = 40', "scale"),
        ('family = "gumbel", location = 40', "scale"),
        ('family = "student", degrees = 5, location = 40', "scale"),
        ('family = "g_and_h", g = 0.2, h = 0.1, location = 40', "scale"),
        ('family = "lognormal", mu = 2', "sigma"),
        ('family = "uniform", high = 9', "low"),
        ('family = "beta", a = 2, b = 3, low = 0.5', "high"),
        ('family = "shifted", shift = 5, base = {family = "exponential"}', "scale"),
        ('family = "mixture", components = [{family = "gamma", shape = 2}]', "scale"),
    ],
)
def test_no_parameter_is_assumed(spec, marginal, lacking):
    with pytest.raises(InputError, match=f"needs '{lacking}'"):
        read_spec(spec(marginal))


@pytest.mark.parametrize(
    ("marginal", "mean"),
    [
        ('family = "beta", a = 2, b = 3', 0.4),
        ('family = "discrete", values = [1, 2, 6]', 3),
        ('family = "truncated", low = 3, base = {family = "uniform", low = 1, high = 5}', 4),
    ],
)
def test_what_has_one_meaning_may_be_left_out(spec, marginal, mean):
    assert read_spec(spec(marginal)).marginals["work"].mean() == pytest.approx(mean, rel=1e-3)


def test_correlations_that_cannot_hold_together_are_repaired_only_on_request(tmp_path):
    inputs = "".join(f'{name} = {{family = "normal", location = 0, scale = 1}}\n' for name in "abc")
    matrix = "matrix = [[1, -0.8, -0.8], [-0.8, 1, -0.8], [-0.8, -0.8, 1]]"
    path, text = tmp_path / "spec.toml", f"version = 1\n[inputs]\n{inputs}[correlation]\n{matrix}\n"
    path.write_text(text)
    with pytest.raises(InputError, match=r"-0\.5000 for .*repair = true"):
        read_spec(path)
    path.write_text(text + "repair = true")
    assert read_spec(path).correlation()[0, 1] == pytest.approx(-0.5, abs=1e-4)


def test_so_are_autocorrelations():
    with pytest.raises(InputError, match="repair=True"):
        ji.arta(ji.marginals.Normal(), [0.9, -0.5])
