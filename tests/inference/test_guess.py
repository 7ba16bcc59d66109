"""An expert's guess at the correlations is worth its rows, or it is refused."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.dependence.vine_structure import VineWiring, named_structure
from jaxinput.inference.methods.vine_wishart import draw_factor
from jaxinput.inference.rank_gibbs import GuessSampler, RankSampler
from jaxinput.inference.ranks import rank
from jaxinput.numerics.streams import fast_key

GUESS = np.array([[1, 0.7, -0.4], [0.7, 1, -0.1], [-0.4, -0.1, 1]])
BY_NAME = {("b", "a"): 0.7, ("a", "c"): -0.4, ("b", "c"): -0.1}
PAIRS, ROWS = np.triu_indices(3, 1), 60
TRUTH = np.array([[1, 0.45, -0.2], [0.45, 1, 0.1], [-0.2, 0.1, 1]])
VALUES = np.random.default_rng(0).multivariate_normal(np.zeros(3), TRUTH, ROWS)
TABLE = dict(zip("abc", VALUES.T, strict=True))
METHODS = pytest.mark.parametrize("method", [ji.RankGibbs, ji.VineWishart])


def fitted(method, guess=GUESS, rows=90, table=TABLE, **options):
    return ji.fit(
        jax.random.key(0), table, dependence=method(guess=guess, guess_rows=rows), **options
    )


def codes(posterior):
    return {note.code for note in posterior.notes if note.code.startswith("guess")}


def standardised(matrices):
    sizes = np.sqrt(np.einsum("...ii->...i", matrices))
    return matrices / sizes[..., None] / sizes[..., None, :]


def joint_draws(posterior):
    def matrix(index):
        key = jax.random.fold_in(jax.random.key(1), index)
        return posterior.draw(key, index).dependence.correlation

    return np.asarray(jax.jit(jax.vmap(matrix))(np.arange(1024)))


def assert_uniform(drawn, true):
    """Of nine draws, which leave the truth ten places."""
    places = np.bincount((drawn < true[:, None]).sum(axis=1), minlength=10)
    assert stats.chisquare(places).pvalue > 0.001


def prior_scores(freedom, scatter, sets, rows):
    generator = np.random.default_rng(0)
    covariances = stats.invwishart(freedom, scatter).rvs(sets, random_state=generator)
    return covariances, generator.normal(size=(sets, rows, 3)) @ np.linalg.cholesky(covariances).mT


@pytest.mark.optimised
@pytest.mark.slow
def test_the_chain_is_calibrated_on_data_with_ties_and_gaps(key):
    weight, sets = 6.5, 1500
    covariances, scores = prior_scores(5 + weight, np.eye(3) + weight * GUESS, sets, 14)
    scores[:, 1:][np.random.default_rng(1).random((sets, 13, 3)) < 0.15] = np.nan
    ranks = stats.rankdata(scores, axis=1, nan_policy="omit")
    data = (ranks - 1) // [1, 3, 6]

    def chain(key, data):
        sampler = GuessSampler(RankSampler(jax.vmap(rank, in_axes=1)(data)), GUESS, weight)
        start_key, noise_key = jax.random.split(fast_key(key))
        noise = sampler.noise(noise_key, 240)
        draws = jax.lax.scan(lambda s, n: sampler.sweep(s, n), sampler.start(start_key), noise)[1]
        return draws[79::20]

    draws = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(key, sets), data))
    centred = np.nan_to_num(ranks - 6.5)

    def statistics(matrices):
        with_data = np.einsum("s...ij,sri,srj->s...", matrices, centred, centred)
        return [*np.moveaxis(matrices[..., *PAIRS], -1, 0), np.linalg.det(matrices), with_data]

    for drawn, true in zip(statistics(draws), statistics(standardised(covariances)), strict=True):
        assert_uniform(drawn, true)


@pytest.mark.slow
def test_the_vines_first_tree_is_calibrated(key):
    """The paper's later trees are no exact posterior, with a guess or without."""
    weight, sets, wiring = 6.5, 4000, VineWiring.of(named_structure("d", "abc"))
    covariances, scores = prior_scores(weight + 1, weight * GUESS, sets, 8)

    def draw(key, scores):
        return draw_factor(key, wiring, np.ones(3, bool), scores.T, (GUESS, weight))

    factors = jax.jit(jax.vmap(jax.vmap(draw, (0, None))))(jax.random.split(key, (sets, 9)), scores)
    draws, truths = standardised(np.asarray(factors @ factors.mT)), standardised(covariances)
    for edge in ((0, 1), (1, 2)):
        assert_uniform(draws[..., *edge], truths[..., *edge])


@pytest.mark.slow
def test_in_every_tree_a_guess_is_the_same_as_its_rows(key):
    wiring, linked = VineWiring.of(named_structure("d", "abc")), np.ones(3, bool)
    draw = jax.jit(lambda scores, guessed: draw_factor(key, wiring, linked, scores, guessed))
    guessed_rows = np.tile(3**0.5 * np.linalg.cholesky(GUESS), 4)
    wanted = draw(np.hstack([VALUES.T, guessed_rows]), None)
    np.testing.assert_allclose(draw(VALUES.T, (GUESS, 12.0)), wanted, atol=1e-5)


@pytest.mark.slow
@METHODS
def test_every_draw_is_as_if_the_guessed_rows_had_been_seen(method, tmp_path):
    ji.save(fitted(method), tmp_path / "fit.jxi")
    posterior = ji.load(tmp_path / "fit.jxi")
    assert codes(posterior) == {"guess-used"}
    seen = np.corrcoef(stats.norm.ppf((stats.rankdata(VALUES, axis=0) - 0.5) / ROWS).T)
    pooled, spread = np.arctanh((ROWS * seen + 90 * GUESS)[PAIRS] / 150), 150**-0.5
    assert (abs(pooled - np.arctanh(seen[PAIRS])) > spread).any()
    for draws in (np.asarray(posterior.correlation), joint_draws(posterior)):
        # Pooling holds to first order in 1 / √rows, and so do the ranks for the scores.
        np.testing.assert_allclose(
            np.arctanh(draws[:, *PAIRS]).mean(axis=0), pooled, atol=spread / 3
        )
        np.testing.assert_allclose(np.arctanh(draws[:, *PAIRS]).std(axis=0), spread, rtol=0.15)


@METHODS
def test_the_forms_of_a_guess_are_one(method):
    frame = pd.DataFrame(GUESS, list("abc"), list("abc")).loc[list("cab"), list("bca")]
    first, *others = (fitted(method, guess).correlation for guess in (GUESS, frame, BY_NAME))
    for other in others:
        np.testing.assert_array_equal(other, first)
    assert hash(method(guess=frame, guess_rows=2)) == hash(method(guess=frame, guess_rows=2.0))


@METHODS
def test_a_guess_of_no_weight_changes_nothing(method):
    posterior, plain = fitted(method, rows=0), fitted(method, None, None)
    assert codes(posterior) == {"guess-unused"}
    assert jax.tree.all(jax.tree.map(np.array_equal, posterior.component, plain.component))


@METHODS
def test_pairs_left_out_and_a_clash_with_the_data_are_noted(method):
    posterior = fitted(method, {("a", "b"): -0.8}, 1e6)
    assert codes(posterior) == {"guess-used", "guess-incomplete", "guess-contradicted"}
    wanted = np.tile([-0.8, 0, 0], (1024, 1))
    np.testing.assert_allclose(posterior.correlation[:, *PAIRS], wanted, atol=0.005)


@pytest.mark.long
@METHODS
def test_a_constant_column_leaves_the_guess_for_the_others(method):
    posterior = fitted(method, BY_NAME, 1e6, {"seven": np.full(ROWS, 7.0), **TABLE})
    assert codes(posterior) >= {"guess-used"} and "guess-incomplete" not in codes(posterior)
    wanted = np.block([[1, np.zeros(3)], [np.zeros((3, 1)), GUESS]])
    np.testing.assert_allclose(joint_draws(posterior) - wanted, 0, atol=0.005)


@pytest.mark.long
def test_a_guess_holds_for_a_censored_column():
    table = TABLE | {"a": np.minimum(TABLE["a"], 1), "flag": TABLE["a"] > 1}
    options = {"marginals": {"a": "normal"}, "censored": {"a": "flag"}}
    posterior = fitted(ji.RankGibbs, BY_NAME, 1e6, table, **options)
    np.testing.assert_allclose(joint_draws(posterior) - GUESS, 0, atol=0.005)


@METHODS
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"rows": None}, "Give both"),
        ({"guess": None}, "Give both"),
        ({"rows": -1}, "worth from 0"),
        ({"guess": GUESS[:2, :2]}, "2 × 2 matrix"),
        ({"guess": 2 * GUESS}, "1 on its diagonal"),
        ({"guess": pd.DataFrame(GUESS, columns=list("abc"))}, "same names"),
        ({"guess": {("a", "d"): 0.5}}, "column in the guess 'd'"),
        ({"guess": {"ab": 0.5}}, "two names"),
        ({"guess": {("a", "b"): 1}}, "strictly between"),
        ({"guess": {("a", "b"): 0.5, ("b", "a"): 0.4}}, "once"),
        ({"guess": {("a", "b"): 0.9, ("b", "c"): 0.9}}, "state the other pairs"),
        ({"table": {"a": TABLE["a"]}}, "has 1 column"),
        ({"table": TABLE | {"c": np.ones(ROWS)}}, "constant column"),
        ({"table": TABLE | {name: np.arange(9.0) for name in "def"}}, "separate data sets"),
        ({"period": 2}, "seasons"),
    ],
)
def test_a_guess_that_cannot_be_used_is_refused(method, arguments, cause):
    with pytest.raises(ji.InputError, match=cause):
        fitted(method, **arguments)


def test_twins_groups_and_counts_refuse_a_guess(tmp_path):
    with pytest.raises(ji.InputError, match="'c' rises whenever 'a' rises"):
        fitted(ji.RankGibbs, table=TABLE | {"c": 2 * TABLE["a"]})
    with pytest.raises(ji.InputError, match="within groups"):
        ji.Clusters(within=ji.RankGibbs(guess=GUESS, guess_rows=5))
    times = pd.date_range("2024-01-01", periods=96, freq="h")
    pd.DataFrame({"start": times, "calls": 3 + times.hour}).to_csv(tmp_path / "c.csv", index=False)
    counts = ji.read_table(tmp_path / "c.csv", arrivals="start", counts="calls")
    with pytest.raises(ji.InputError, match="counts by interval"):
        fitted(ji.RankGibbs, table=counts)


def test_the_command_takes_pairs(command, tmp_path):
    path = tmp_path / "data.csv"
    pd.DataFrame(TABLE).rename(columns={"c": "c:1"}).to_csv(path, index=False)
    guess = "--guess", "b:a=0.7, c:1:a=-0.4,b:c:1=-0.1"
    found = command("fit", path, *guess, "--guess-rows", 90, "--json").json["correlation"]
    np.testing.assert_allclose(found, fitted(ji.RankGibbs).correlation.mean(axis=0), atol=1e-5)
    refusals = {
        "both --guess and --guess-rows": guess,
        "leave out --dependence": (*guess, "--guess-rows", 5, "--factors", 1),
        "as A:B=0.5": ("--guess", "a=0.5", "--guess-rows", 5),
        "a pair twice": ("--guess", "a:b=0.5,a:b=0.1", "--guess-rows", 5),
    }
    for cause, flags in refusals.items():
        assert cause in " ".join(command("fit", path, *flags).err.split())
