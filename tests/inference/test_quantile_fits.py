"""The Bézier, g-and-h and generalised lambda fits, against known parameters and slow twins."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.interpolate import BPoly

import jaxinput as ji
from jaxinput.inference.families.flexible import fit_flexible
from jaxinput.inference.families.quantile_fits import SortedCells, sample_l_moments

FAMILIES = ["bezier", "g_and_h", "generalised_lambda"]
ROWS, MANY, SETS = 200, 5000, 20


def fit(data, marginals, **options):
    return ji.fit(jax.random.key(0), data, marginals, "independent", **options)


def curve(controls):
    return BPoly(np.asarray(controls, float)[:, None], [0, 1])


def g_and_h(p, g, h, location, scale):
    z = special.ndtri(p)
    return location + scale * np.expm1(g * z) / g * np.exp(h * z**2 / 2)


def generalised_lambda(p, one, two, three, four):
    return one + (p**three - (1 - p) ** four) / two


def bezier(p, values, probabilities):
    t = np.linspace(0, 1, 20001)
    return np.interp(p, curve(probabilities)(t), curve(values)(t))


def estimates(family, quantile):
    samples = quantile(np.random.default_rng(0).uniform(size=(SETS, MANY)))
    return [fit_flexible("x", sample, family)[0].estimate() for sample in samples]


def assert_centred(found, truth):
    np.testing.assert_array_less(abs(np.mean(found, axis=0) - truth), 4 * stats.sem(found))


def test_sample_l_moments_are_averages_over_subsets():
    values = np.random.default_rng(0).gamma(2, size=9).round(1)
    kernels = [1], [-1, 1], [1, -2, 1], [-1, 3, -3, 1]
    slow = [
        np.mean(np.array(list(itertools.combinations(np.sort(values), len(k)))) @ k) / len(k)
        for k in kernels
    ]
    cells = SortedCells.of(np.insert(values, 3, np.nan))
    np.testing.assert_allclose(jax.jit(sample_l_moments)(cells, np.ones(10)), slow, atol=1e-6)


@pytest.mark.parametrize(
    ("quantile", "truth"),
    [
        (g_and_h, (0.5, 0.1, 10, 2)),
        (g_and_h, (-1, 0.2, 0, 0.01)),
        (generalised_lambda, (0, 0.1975, 0.1349, 0.1349)),
        (generalised_lambda, (5, 2, 0.1, 0.4)),
        (generalised_lambda, (-3, -0.5, -0.2, -0.1)),
    ],
)
def test_known_parameters_are_recovered(quantile, truth):
    found = estimates(quantile.__name__, lambda p: quantile(p, *truth))
    assert_centred(np.array([jax.tree.leaves(each) for each in found], float), truth)


@pytest.mark.slow
def test_a_known_bezier_curve_is_recovered():
    """Unlike control points draw the same curve, so it is the quantiles that are compared."""
    truth, levels = ([0, 1, 2, 9, 10], [0, 0.1, 0.8, 0.9, 1]), np.linspace(0.05, 0.95, 7)
    found = estimates("bezier", lambda p: bezier(p, *truth))
    quantiles = [bezier(levels, each.values, each.probabilities) for each in found]
    assert_centred(quantiles, bezier(levels, *truth))


@pytest.mark.parametrize("shift", [0, pytest.param(-1, marks=pytest.mark.long)])
@pytest.mark.slow
def test_a_bezier_draw_is_the_constrained_least_squares_fit(key, shift):
    generator = np.random.default_rng(0)
    values, weights = generator.gamma(0.3, size=ROWS) + shift, generator.exponential(size=ROWS)
    drawn = fit_flexible("x", values, "bezier")[0].draw(key, weights)
    levels, order = (np.arange(200_000) + 0.5) / 200_000, np.argsort(values)
    wanted = values[order][np.searchsorted(np.cumsum(weights[order]) / weights.sum(), levels)]
    design = np.array([bezier(levels, step, drawn.probabilities) for step in np.tri(8).T]).T
    floors = [0 if shift == 0 else -np.inf] + [0] * 7
    # A heavy extra row holds the mean.
    rows, right = np.vstack([design, design.sum(axis=0)]), np.append(wanted, wanted.sum())
    slow = optimize.lsq_linear(rows, right, (floors, np.inf), method="bvls").x
    found = bezier(levels, drawn.values, drawn.probabilities)
    assert np.std(found - design @ slow) < 2e-3 * values.std()
    assert (drawn.values[0] >= 0) == (shift == 0)


@pytest.mark.parametrize(
    "family", [FAMILIES[0], *(pytest.param(each, marks=pytest.mark.long) for each in FAMILIES[1:])]
)
def test_saved_draws_have_the_weighted_mean(key, family, tmp_path):
    generator = np.random.default_rng(1)
    values = np.append(np.nan, generator.gamma(4, size=ROWS - 1))
    ji.save(fit({"x": values}, family), tmp_path / "fit.jxi")
    (posterior,) = ji.load(tmp_path / "fit.jxi").marginals.items()
    weights = generator.exponential(size=(8, ROWS))
    drawn = jax.jit(jax.vmap(lambda own: posterior.draw(key, own)))(weights)
    assert jax.tree.structure(drawn) == jax.tree.structure(posterior.estimate())
    z = np.linspace(-6, 6, 2001)
    for own, *parameters in zip(
        weights[:, 1:], *map(np.float64, jax.tree.leaves(drawn)), strict=True
    ):
        quantiles = globals()[family](special.ndtr(z), *parameters)
        mean = np.average(quantiles, weights=stats.norm.pdf(z))
        assert mean == pytest.approx(np.average(values[1:], weights=own), rel=1e-4)


@pytest.mark.slow
def test_notes_say_where_a_fit_and_the_data_disagree():
    generator = np.random.default_rng(0)
    data = {
        "humps": generator.normal([-9, 9], 1, (ROWS // 2, 2)).ravel(),
        "wild": generator.standard_cauchy(ROWS),
        "cut": np.append(1.5, generator.uniform(size=ROWS - 1)),
        "sound": g_and_h(generator.uniform(size=ROWS), 0.2, 0.2, 0, 1),
    }
    notes = fit(data, dict.fromkeys(data, "g_and_h") | {"cut": "generalised_lambda"}).notes
    found = {(note.code, *note.facts.get("columns", ())) for note in notes}
    assert found >= {
        ("family-rejected", "humps"),
        ("family-at-limit", "humps"),
        ("infinite-variance", "wild"),
        ("values-left-outside", "cut"),
    }
    assert not [each for each in found if "sound" in each and "family" in each[0]]


@pytest.mark.parametrize("family", FAMILIES)
def test_refusals(family):
    with pytest.raises(ji.InputError, match=r"Column 'x'.* at least 8 values"):
        fit({"x": np.tile([1.0, 2, 4], 10)}, family)
    with pytest.raises(ji.InputError, match="censored"):
        fit({"x": np.arange(20.0), "cut": np.arange(20) % 2}, family, censored="cut")


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"period": 2}, {"dependence": "varta"}])
def test_an_interval_for_the_mean_is_the_usual_one(key, precision, options):
    values = np.random.default_rng(0).gamma(4, size=(ROWS, 3))
    marginals = dict(zip("abc", FAMILIES, strict=True))
    posterior = ji.fit(key, dict(zip("abc", values.T, strict=True)), marginals, **options)
    result = ji.quantify(
        key, posterior, lambda key, x: dict(zip("abc", x.mean(axis=0), strict=True))
    )
    for name, column in zip("abc", values.T, strict=True):
        usual = column.mean() + np.array([-1.97, 1.97]) * stats.sem(column)
        assert result[name].interval == pytest.approx(usual, abs=stats.sem(column))


@pytest.mark.long
def test_the_command_fits_them(command, tmp_path):
    values = np.random.default_rng(0).gamma(4, size=(ROWS, 3))
    np.savetxt(tmp_path / "times.csv", values, delimiter=",", header="a,b,c", comments="")
    flags = ["--marginals", "a={},b={},c={}".format(*FAMILIES), "--dependence", "independent"]
    columns = command("fit", tmp_path / "times.csv", *flags, "--json").json["columns"]
    assert [column["marginal"] for column in columns] == FAMILIES
