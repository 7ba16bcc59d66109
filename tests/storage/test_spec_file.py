import numpy as np
import pandas as pd
import pytest

import jaxinput as ji
from jaxinput.storage.spec_file import read_spec
from tests.released import SAMPLES

SAMPLE = SAMPLES / "spec-v1.toml"
TARGET = [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]
UNIFORM = '{family = "uniform", low = 0, high = 1}'
TWO = f'version = 1\n[inputs]\na = {{family = "exponential", scale = 1}}\nb = {UNIFORM}\n'


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "spec.toml").write_text(text, encoding="utf-8")
        return read_spec(tmp_path / "spec.toml")

    return from_text


def test_version_1_is_read():
    model = read_spec(SAMPLE)
    assert model.names == ("gap", "work", "batch")
    assert model.marginals["gap"].scale == 2
    assert model.dependence.correlation[0, 1] == pytest.approx(0.6858, abs=5e-5)
    np.testing.assert_allclose(model.correlation(), TARGET, atol=1e-5)


def test_a_matrix_with_a_measure_and_a_byte_order_mark(read):
    model = read(f'\ufeff{TWO}[correlation]\nmeasure = "kendall"\nmatrix = [[1, 0.5], [0.5, 1]]')
    assert model.dependence.correlation[0, 1] == pytest.approx(np.sqrt(0.5))


def test_marginals_nest_and_have_other_constructors(read):
    model = read(
        """version = 1
        [inputs.delay]
        family = "shifted"
        shift = 10
        base.family = "mixture"
        base.weights = [3, 1]
        base.components = [
            { family = "exponential", scale = 2 }, { family = "uniform", low = 0, high = 1 }
        ]
        [inputs.error]
        family = "johnson"
        from = "moments"
        mean = 5
        variance = 2
        skewness = 0.5
        kurtosis = 3
        """
    )
    assert model.marginals["delay"].mean() == pytest.approx(10 + 0.75 * 2 + 0.25 * 0.5)
    assert model.marginals["error"].variance() == pytest.approx(2, rel=1e-4)
    assert "components=[Exponential(scale=2), Uniform(low=0, high=1)]" in str(model)


def test_inputs_are_independent_without_correlations(read):
    assert isinstance(read(TWO).dependence, ji.dependence.Independent)


def test_a_pairs_weight_reaches_the_repair(read):
    pairs = ", ".join(
        f"{{between = {list(names)}, value = -0.6, weight = {weight}}}"
        for names, weight in [("ab", 1e6), ("ac", 1), ("bc", 1)]
    )
    model = read(f'{TWO}c = {UNIFORM}\n[correlation]\nmeasure = "base"\npairs = [{pairs}]')
    np.testing.assert_allclose(model.correlation("base")[0], [1, -0.6, -np.sqrt(0.2)], atol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = ", "not valid TOML"),
        ("[inputs.a]", "version is missing"),
        ("version = 2", "Upgrade"),
        ("version = 1", "no inputs"),
        (TWO + "[correlations]", "Did you mean 'correlation'"),
        (TWO + "c = 3", "Input 'c'.*with a family"),
        (TWO + 'c = {family = "gama"}', "Did you mean 'gamma'"),
        (TWO + 'c = {family = "gamma"}', "also needs 'shape'"),
        (TWO + 'c = {family = "gamma", shape = 1, rate = 2}', "'rate'.*'shape', 'scale'"),
        (TWO + 'c = {family = "gamma", shape = -1, scale = 1}', "Input 'c'.*above 0"),
        (TWO + f'c = {{family = "gamma", shape = {UNIFORM}, scale = 1}}', "numeric"),
        (TWO + 'c = {family = "gamma", from = "score"}', "Unknown way"),
        (TWO + "[correlation]", "either pairs"),
        (TWO + "[correlation]\nmatrix = [[1]]", "2 by 2"),
        (TWO + "[correlation]\npairs = [{between = ['a', 'z'], value = 0.1}]", "Unknown input"),
        (TWO + "[correlation]\npairs = [{between = ['a', 'a'], value = 0.1}]", "two inputs"),
        (TWO + "[correlation]\npairs = [{between = ['a', 'b']}]", "Write pairs"),
        (TWO + "[correlation]\npairs = [{between = ['a', 'b'], value = 0.95}]", "0.866"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(ji.InputError, match=message):
        read(text)


def test_the_command_samples_a_specification(command, tmp_path):
    finished = command("sample", SAMPLE, "-n", 50_000, "-o", tmp_path / "out.csv", "--json")
    assert finished.json["columns"] == ["gap", "work", "batch"]
    rows = pd.read_csv(tmp_path / "out.csv")
    assert set(rows["batch"]) == {1, 2, 9}
    np.testing.assert_allclose(rows.corr(), TARGET, atol=4 / np.sqrt(len(rows)))


def test_the_command_quantifies_a_specification(command, tmp_path):
    (tmp_path / "mine.py").write_text("def gap(key, inputs):\n    return inputs[:, 0].mean()\n")
    options = ("--sim", f"{tmp_path / 'mine.py'}:gap", "--horizon", 10, "--replications", 2)
    output = command("quantify", SAMPLE, *options, "--json").json["outputs"]["value"]
    assert output["estimate"] == pytest.approx(2, abs=4 * 2 / np.sqrt(20_000))


def test_the_command_does_not_fit_a_specification(command):
    finished = command("fit", SAMPLE)
    assert (finished.code, "already a model" in finished.err) == (2, True)


def test_another_copula_is_chosen_by_name(read):
    def wanted(settings, pair=""):
        return (
            f'{TWO}[correlation]\n{settings}\npairs = [{{between = ["a", "b"], value = 0.5{pair}}}]'
        )

    assert read(wanted('copula = "chessboard"\ncells = 5')).dependence.side == 5
    mixture = read(wanted('copula = "extremal"\nmeasure = "spearman"')).dependence
    assert mixture.probabilities[0] == pytest.approx(0.5)
    with pytest.raises(ji.InputError, match="cells goes with"):
        read(wanted("cells = 5"))
    for pair in (", lag = 1", ", weight = 2"):
        with pytest.raises(ji.InputError, match="no lags and no weights"):
            read(wanted('copula = "chessboard"', pair))
