import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxinput as ji
from jaxinput.dependence import OwnLags
from jaxinput.marginals import Discrete, Exponential, Lognormal, Poisson, Seasonal, Uniform
from jaxinput.models.input_model import sample_runs
from jaxinput.numerics.arrays import to_device
from jaxinput.storage import samples
from jaxinput.storage.spec_file import read_spec

TARGETS = np.array([[[1, 0.3], [0.3, 1]], [[0.5, 0.1], [0.4, 0.2]], [[0.3, 0], [0.1, -0.1]]])
HORIZON, RUNS = 100, 2000

runs_of = jax.jit(sample_runs, static_argnums=(2, 3))


def assert_mean(terms, expected):
    """Within Monte Carlo error, given one term for each independent run along the last axis."""
    terms = np.asarray(terms, float)
    assert (abs(terms.mean(axis=-1) - expected) <= 4 * stats.sem(terms, axis=-1) + 1e-6).all()


def lagged_products(standard, lag, rows=slice(None)):
    """Entry (i, j, run) is the mean of input i times input j, ``lag`` rows earlier."""
    now, earlier = standard[:, lag:], standard[:, : standard.shape[1] - lag]
    return (now[:, None] * earlier[None])[:, :, rows].mean(axis=2)


@pytest.fixture(scope="module")
def mixed():
    return ji.varta({"gap": Exponential(2.0), "batch": Poisson(3.0)}, TARGETS)


def test_a_series_has_its_marginals_and_correlations_from_its_first_row(key, mixed):
    runs = np.asarray(runs_of(mixed, key, HORIZON, RUNS))
    twins = stats.expon(scale=2), stats.poisson(3)
    standard = np.stack([(x - t.mean()) / t.std() for x, t in zip(runs, twins, strict=True)])
    for lag, target in enumerate(TARGETS):
        assert_mean(lagged_products(standard, lag), target)
        assert_mean(lagged_products(standard, lag, slice(1)), target)
        np.testing.assert_allclose(mixed.correlation(lag=lag), target, atol=1e-4)
    for values, twin in zip(runs, twins, strict=True):
        for cut in (1, 3, 6):
            assert_mean((values <= cut).mean(axis=0), twin.cdf(cut))
    assert not mixed.notes


def test_arta_of_lognormals_has_the_closed_form():
    wanted = np.array([0.6, 0.2, -0.05])
    process = ji.arta(Lognormal(0, 1), wanted).dependence
    base = np.log1p(wanted * (np.e - 1))
    coefficients = linalg.solve_toeplitz([1, *base[:-1]], base)
    np.testing.assert_allclose(process.coefficients.ravel(), coefficients, atol=1e-3)
    later = process.autocorrelations(4).ravel()[4]
    assert later == pytest.approx(coefficients @ base[::-1], abs=1e-3)


@pytest.mark.parametrize(
    ("wanted", "cause"), [([0.9, 0.1], "has the eigenvalue -0.2"), ([1.0], "never forgets")]
)
def test_a_target_that_is_not_stationary_is_repaired_with_its_cause(wanted, cause):
    model = ji.arta(Uniform(0, 1), wanted, "base", repair=True)
    (note,) = model.notes
    achieved = model.dependence.autocorrelations(len(wanted)).ravel()
    assert cause in note
    assert f"{achieved[1]:.4f} for 'x0' with itself 1 row earlier" in note
    assert abs(np.roots([1, *-np.ravel(model.dependence.coefficients)])).max() < 0.9995
    if len(wanted) == 2:
        # The valid pairs lie above the parabola r₂ = 2r₁² − 1, and r₁ is in the matrix twice.
        first = np.linspace(0, 1, 10_001)
        nearest = first[(2 * (first - 0.9) ** 2 + (2 * first**2 - 1.1) ** 2).argmin()]
        np.testing.assert_allclose(achieved[1:], [nearest, 2 * nearest**2 - 1], atol=2e-3)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ji.arta(Exponential(), [0.1, -0.7]), "itself 2 rows earlier.*-0.6449"),
        (lambda: ji.arta(Exponential(), [1.2]), "between −1 and 1"),
        (lambda: ji.arta(Exponential(), []), "from lag 1"),
        (lambda: ji.varta([Exponential()] * 2, TARGETS[0]), "2 by 2 matrix for lag 0"),
        (lambda: ji.varta([Exponential()] * 2, TARGETS[1:]), "symmetric"),
        (lambda: ji.tes(Exponential(), -0.7), "range is -0.64"),
        (lambda: ji.tes(Exponential(), [0.9, -0.5]), "The nearest has"),
        (lambda: ji.tes(Exponential(), []), "Give one autocorrelation"),
        (lambda: ji.tes(Exponential(), [0.5, 0.3], innovation=Uniform()), "only lag 1"),
        (lambda: ji.tes(Exponential(), 0.5, innovation=Discrete([1])), "constant innovation"),
        (lambda: ji.tes(Exponential(), 0.1, innovation=Discrete([0, 1], [9, 1])), "No multiple"),
        (lambda: ji.tes(Exponential(), 0.5, stitching=2), "at most 1"),
        (lambda: ji.arta(Seasonal([Exponential()] * 2), [0.5]), '"base"'),
        (lambda: Seasonal([Exponential()] * 2, [0, 2]), "seasons 0 to 1"),
        (lambda: ji.InputModel([Seasonal([Exponential()] * 2)]).log_prob([1.0]), "with seasons"),
        (lambda: ji.arta(Exponential(), [0.5], "base").to_numpyro(), "time series"),
    ],
)
def test_what_cannot_be_had_is_refused(build, cause):
    with pytest.raises(ji.InputError, match=cause):
        build()


def test_rows_in_time_have_no_density_or_design(key, mixed):
    with pytest.raises(ji.InputError, match="time series"):
        mixed.sample(key, 8, method="antithetic")
    with pytest.raises(ji.InputError, match="time series"):
        mixed.dependence.log_density(np.zeros((2, 1)))


def test_own_lags_are_the_autoregression_with_diagonal_coefficients(key, precision):
    partials, innovation = np.array([[0.9, -0.3], [0.4, 0.5]]), np.array([[1, 0.8], [0.8, 1]])
    process = OwnLags(to_device(partials), to_device(np.linalg.cholesky(innovation)))
    step = np.eye(4, k=-2)
    step[:2] = np.hstack([np.diag(partials[0] * (1 - partials[1])), np.diag(partials[1])])
    state = linalg.solve_discrete_lyapunov(step, linalg.block_diag(innovation, np.zeros((2, 2))))
    scales = np.sqrt(np.outer(*[np.diag(state)[:2]] * 2))
    scores = np.asarray(jax.jit(lambda: process.scores(key, 10, 20_000))())
    for lag in range(4):
        expected = (np.linalg.matrix_power(step, lag) @ state)[:2, :2] / scales
        np.testing.assert_allclose(process.autocorrelations(3)[lag], expected, atol=1e-5)
        assert_mean(lagged_products(scores, lag, slice(1)), expected)


@pytest.mark.parametrize(
    ("wanted", "stitching"), [(0.7, 0.5), (0.7, 1), (0.3, 0), (-0.5, 0.5), (-0.5, 0.8), (0, 0.5)]
)
def test_tes_has_its_marginal_and_autocorrelation(key, wanted, stitching):
    model = ji.tes(Exponential(), wanted, stitching=stitching)
    runs = np.asarray(runs_of(model, key, HORIZON, RUNS))
    assert_mean(lagged_products(runs - 1, 1), wanted)
    for row in (0, 1, -1):
        assert stats.kstest(runs[0, row], "expon").pvalue > 1e-3


@pytest.mark.parametrize(
    ("wanted", "options"),
    [
        ([0.6], {"innovation": stats.norm()}),
        pytest.param(
            [-0.4], {"innovation": Exponential(), "stitching": 0.8}, marks=pytest.mark.long
        ),
        ([0.6, 0.5, 0.45], {}),
        ([0.6, 0.25, -0.05], {}),
        ([-0.4, 0.3], {"stitching": 0.8}),
    ],
)
def test_tes_takes_other_innovations_and_later_lags(key, wanted, options, tmp_path):
    ji.save(model := ji.tes(Exponential(), wanted, **options), tmp_path / "walk.jxi")
    runs = np.asarray(runs_of(ji.load(tmp_path / "walk.jxi"), key, HORIZON, RUNS))
    assert not model.notes
    for lag, each in enumerate(wanted, start=1):
        assert_mean(lagged_products(runs - 1, lag), each)
    assert stats.kstest(runs[0, -1], "expon").pvalue > 1e-3


def test_normal_steps_have_the_width_of_the_fourier_series():
    """Unstitched uniforms have the autocorrelation 6 Σ exp(−2 (π k σ)²) / (π k)²."""
    width = float(ji.tes(Uniform(), 0.7, stitching=1, innovation=stats.norm()).dependence.width)
    angles = np.pi * np.arange(1, 200)
    assert 6 * (np.exp(-2 * (angles * width) ** 2) / angles**2).sum() == pytest.approx(0.7, 1e-5)


@pytest.mark.slow
def test_a_near_miss_by_tes_is_noted_with_what_it_has(key, read):
    model = read(GAP + "[tes]\nautocorrelation = [0.9, 0.8, 0.7, 0.6, 0.5]")
    (note,) = model.notes
    runs = np.asarray(runs_of(model, key, HORIZON, RUNS))
    for lag, reached in enumerate(note.facts["autocorrelations"], start=1):
        assert_mean(lagged_products(runs / 2 - 1, lag), reached)


def test_stitching_takes_out_the_jumps(key):
    def longest_step(stitching):
        model = ji.InputModel([Exponential()], ji.dependence.Tes(0.1, stitching))
        return abs(np.diff(np.exp(-runs_of(model, key, HORIZON, RUNS)), axis=1)).max()

    assert longest_step(0.5) == pytest.approx(0.1, abs=1e-3)
    assert longest_step(1) > 0.99


def test_each_row_takes_its_seasons_marginal_over_one_process(key):
    scales, calendar = np.array([1.0, 10, 100]), np.array([2, 0, 0, 1, 0, 2, 1])
    plain = ji.arta(Exponential(), [0.5], "base")
    seasonal = ji.arta(Seasonal([Exponential(s) for s in scales], calendar), [0.5], "base")
    for horizon in (2, 17):
        expected = runs_of(plain, key, horizon, 3) * np.resize(scales[calendar], horizon)[:, None]
        np.testing.assert_allclose(runs_of(seasonal, key, horizon, 3), expected, rtol=1e-5)
    assert seasonal.marginals["x0"].mean() == pytest.approx(scales[calendar].mean())


@pytest.mark.parametrize(
    ("dependence", "expected"),
    [
        (lambda: ji.arta(Uniform(0, 1), [0.9], "base").dependence, 0.9),
        (lambda: OwnLags(to_device([[0.9], [0.0]]), to_device([[1.0]])), 0.9),
        (lambda: ji.dependence.Tes(0.01, alternating=True), -1),
    ],
)
def test_an_export_is_one_series_across_its_blocks(key, monkeypatch, dependence, expected):
    monkeypatch.setattr(samples, "_BLOCK_VALUES", 4)
    seasons = Seasonal([ji.marginals.Normal(mean, 1) for mean in (0, 100, 200)])
    frame = samples.sample_frame(key, ji.InputModel([seasons], dependence()), 3000)
    scores = frame["x0"].to_numpy() - np.resize([0, 100, 200], 3000)
    assert abs(scores).max() < 6
    # The first row of each block of four, against the last of the block before.
    assert np.corrcoef(scores[4::4], scores[3:-1:4])[0, 1] == pytest.approx(expected, abs=0.04)


def test_a_quantile_over_all_seasons_finds_atoms_and_tails():
    def whole(value):
        return (stats.expon.cdf(value) + stats.expon.cdf(value, scale=50) + (value >= 2)) / 3

    seasonal, values = (
        Seasonal([Exponential(), Exponential(50.0), Discrete([2])]),
        [0.01, 1, 3, 200],
    )
    found = np.asarray(seasonal.quantile([*whole(np.array(values)), 0.5]))
    np.testing.assert_allclose(found[:-1], values, rtol=1e-3)
    assert found[-1] == 2


def test_models_in_time_survive_a_file(key, mixed, tmp_path):
    seasonal = ji.InputModel([Seasonal([Discrete([1, 2]), Exponential()])], ji.dependence.Tes(0.3))
    for model in (mixed, seasonal):
        ji.save(model, tmp_path / "model.jxi")
        loaded = ji.load(tmp_path / "model.jxi")
        assert jax.tree.all(jax.tree.map(np.array_equal, loaded, model))
        assert repr(loaded) == repr(model)


GAP = 'version = 1\n[inputs]\ngap = {family = "exponential", scale = 2}\n'
BOTH = GAP + 'batch = {family = "poisson", rate = 3}\n[correlation]\n'


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "series.toml").write_text(text)
        return read_spec(tmp_path / "series.toml")

    return from_text


def test_a_specification_takes_lags_seasons_and_tes(read):
    whole = read(f"{BOTH}matrices = {TARGETS.tolist()}")
    np.testing.assert_allclose(whole.correlation(lag=2), TARGETS[2], atol=1e-4)
    pair = read(BOTH + 'pairs = [{between = ["batch", "gap"], lag = 2, value = 0.4}]')
    np.testing.assert_allclose(pair.correlation(lag=2), [[0, 0], [0.4, 0]], atol=1e-4)
    walk = read(GAP + "[tes]\nautocorrelation = -0.5\nstitching = 0.8")
    assert walk.names == ("gap",)
    assert walk.dependence.width == pytest.approx(
        float(ji.tes(Exponential(), -0.5, stitching=0.8).dependence.width)
    )
    seasons = '[{family = "poisson", rate = 1}, {family = "poisson", rate = 9}]'
    model = read(f'version = 1\n[inputs.x]\nfamily = "seasonal"\nseasons = {seasons}')
    assert [float(season.rate) for season in model.marginals["x"].seasons] == [1, 9]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BOTH + 'pairs = [{between = ["gap", "gap"], value = 0.4}]', "or have a lag"),
        (BOTH + 'pairs = [{between = ["gap", "gap"], value = 0.4, lag = -1}]', "at least 0"),
        (BOTH + 'pairs = [{between = ["gap", "gap"], value = 0.4, lag = 1e9}]', "too long"),
        (BOTH + 'pairs = [{between = ["gap", "gap"], value = 0, lag = 1, weight = 2}]', "weights"),
        (BOTH + "[tes]\nautocorrelation = 0.5", "for one input"),
        (GAP + "[tes]\nstitching = 0.5", "needs the autocorrelation"),
    ],
)
def test_a_faulty_specification_of_a_series_is_refused(read, text, cause):
    with pytest.raises(ji.InputError, match=cause):
        read(text)
