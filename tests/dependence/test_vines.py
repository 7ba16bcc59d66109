"""Pair copulas, vines and the Student copula, against pyvinecopulib, SciPy and closed forms."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats
from scipy.special import ndtr, ndtri, stdtr, stdtrit

import jaxinput as ji
from jaxinput.dependence import Pair, StudentCopula, Vine
from jaxinput.dependence.vine_structure import VineStructure
from jaxinput.numerics.student import student_from_score, student_to_score

POINTS = np.random.default_rng(0).uniform(0.001, 0.999, (400, 5))
# Weak, moderate and at pyvinecopulib's bounds.
PAIRS = [
    *(("gaussian", (rho,), 0) for rho in (-0.95, 0.0, 0.5)),
    *(("student", each, 0) for each in ((0.5, 2.0), (-0.8, 4.0), (0.1, 7.3), (0.9, 50.0))),
    *(("frank", (theta,), 0) for theta in (-35.0, -2.0, 0.1, 8.0, 15.0)),
    *(("clayton", (theta,), turn) for theta in (0.01, 2.0, 28.0) for turn in (0, 90, 180, 270)),
    *(("gumbel", (theta,), turn) for theta in (1.0, 2.5, 50.0) for turn in (0, 90, 180, 270)),
]


def both_kinds(family, parameters, rotation):
    ours = getattr(Pair, family)(*parameters, *[rotation] * (rotation > 0))
    return ours, pv.Bicop(getattr(pv.BicopFamily, family), rotation, np.array(parameters)[:, None])


@pytest.mark.parametrize("degrees", [2, 2.7, 4, 30, 1e6])
def test_student_values_and_scores_equal_scipys(precision, degrees):
    scores = np.linspace(0.01, 6, 200)
    values, count = -stdtrit(degrees, ndtr(-scores)), np.dtype(precision).type(degrees)
    rtol = {"float32": 2e-5, "float64": 1e-8}[precision]
    np.testing.assert_allclose(student_from_score(scores.astype(precision), count), values, rtol)
    np.testing.assert_allclose(student_to_score(-values.astype(precision), count), -scores, rtol)


@pytest.mark.parametrize("case", PAIRS, ids=str)
def test_pairs_equal_pyvinecopulibs(precision, case):
    ours, theirs = both_kinds(*case)
    # Half the points come from the copula, since a strong one has no mass at most others.
    points = np.vstack([POINTS[:200, :2], theirs.sample(200, seeds=[1]).clip(1e-5, 1 - 1e-5)])
    first, second = ndtri(points.T)
    found = [
        (ours.conditional(first, second), theirs.hfunc2),
        (ours.swapped().conditional(second, first), theirs.hfunc1),
        (ours.inverse(first, second), theirs.hinv2),
        (ours.swapped().inverse(second, first), theirs.hinv1),
    ]
    tolerance = {"float32": 1e-4, "float64": 1e-7}[precision]
    for scores, expected in found:
        np.testing.assert_allclose(ndtr(scores), expected(points), atol=tolerance)
    density = np.exp(np.float64(ours.log_density(first, second)))
    np.testing.assert_allclose(density, theirs.pdf(points), rtol=10 * tolerance, atol=1e-12)


@pytest.mark.parametrize("case", [c for c in PAIRS if c[0] != "student"], ids=str)
def test_distribution_functions_equal_pyvinecopulibs(case):
    ours, theirs = both_kinds(*case)
    found = ours.cdf(*ndtri(POINTS[:50, :2].T))
    np.testing.assert_allclose(found, theirs.cdf(POINTS[:50, :2]), atol=1e-5)


@pytest.mark.parametrize(
    ("family", "theta", "tau"),
    [("clayton", 5000, 5000 / 5002), ("gumbel", 2000, 1 - 1 / 2000), ("frank", 90, 0.95637)],
)
def test_extreme_parameters_stay_finite_and_right(precision, family, theta, tau):
    pair = getattr(Pair, family)(theta)
    first, second = np.reshape(np.meshgrid(*[np.linspace(-8, 8, 20)] * 2), (2, 400))
    for operation in (pair.log_density, pair.conditional, pair.inverse):
        assert np.isfinite(operation(first, second)).all()
    level, second = ndtri(POINTS[:, :2].T)
    first = pair.inverse(level, second)
    assert 1 - stats.kendalltau(first, second)[0] == pytest.approx(1 - tau, rel=0.4)
    # So strong a pair is all but the upper bound, min(u, v).
    bound = POINTS[:50, :2].min(axis=1)
    np.testing.assert_allclose(pair.cdf(level[:50], second[:50]), bound, atol=0.7 / theta + 1e-5)


@pytest.mark.parametrize("theta", [35, 90])
def test_a_strong_frank_pair_equals_its_formula_in_long_arithmetic(float64, theta):
    """Here pyvinecopulib's own digits cancel, and its conditionals are off by up to 0.02."""

    def exact(u, v):
        with localcontext(prec=100):
            one, other, whole = ((-theta * Decimal(x)).exp() - 1 for x in (u, v, 1))
            below = whole + one * other
            return one * (other + 1) / below, -theta * whole * (one + 1) * (other + 1) / below**2

    conditional, density = np.array([exact(*point) for point in POINTS[:, :2]], float).T
    pair, (first, second) = Pair.frank(theta), ndtri(POINTS[:, :2].T)
    np.testing.assert_allclose(ndtr(pair.conditional(first, second)), conditional, 1e-9, 1e-18)
    np.testing.assert_allclose(pair.log_density(first, second), np.log(density), atol=1e-9)


def five_inputs(seed, trees=4):
    """A random regular vine, with every family in it, as ours and as pyvinecopulib's."""
    structure = pv.RVineStructure.sample(5, seeds=[seed])
    structure.truncate(trees)
    cases = [
        ("clayton", (1.5,), 90), ("student", (0.6, 3.5), 0), ("gumbel", (1.8,), 180),
        ("frank", (-4.0,), 0), ("gumbel", (1.4,), 270), ("gaussian", (0.4,), 0),
        ("clayton", (0.8,), 0), ("student", (-0.3, 6.0), 0), ("clayton", (0.5,), 270),
        ("gumbel", (1.2,), 90),
    ]  # fmt: skip
    matrix, pairs, theirs = structure.matrix.astype(int) - 1, {}, [[] for _ in range(trees)]
    for tree in range(trees):
        for column in range(4 - tree):
            edge = matrix[4 - column, column], matrix[tree, column], tuple(matrix[:tree, column])
            pairs[edge], other = both_kinds(*cases[len(pairs)])
            theirs[tree].append(other)
    return Vine.from_pairs(pairs), pv.Vinecop.from_structure(structure, pair_copulas=theirs)


@pytest.mark.parametrize(("seed", "trees"), [(1, 4), (2, 4), (3, 4), (4, 2)])
def test_a_vines_density_equals_pyvinecopulibs(float64, seed, trees):
    ours, theirs = five_inputs(seed, trees)
    points = theirs.sample(400, seeds=[seed])
    found = jax.jit(Vine.log_density)(ours, ndtri(points.T))
    np.testing.assert_allclose(found, np.log(theirs.pdf(points)), atol=1e-6)


def test_a_vines_samples_follow_pyvinecopulibs_vine(key):
    for seed in (1, 2, 3):
        ours, theirs = five_inputs(seed)
        # More rows than one block holds, and not a multiple of it.
        scores = jax.jit(Vine.scores, static_argnums=(2, 3))(ours, key, 9001, 1)[..., 0]
        uniforms = theirs.rosenblatt(ndtr(np.float64(scores.T)))
        assert min(stats.kstest(column, "uniform").pvalue for column in uniforms.T) > 1e-3
        for measure in (uniforms, abs(uniforms - 0.5)):
            assert abs(np.corrcoef(measure.T) - np.eye(5)).max() < 4 / 9001**0.5


def test_a_vine_undoes_its_own_transform_and_lists_its_pairs():
    vine, noise = five_inputs(1)[0], jnp.asarray(ndtri(POINTS.T))
    back = jax.jit(lambda vine: vine.to_noise(vine.from_noise(noise)))(vine)
    np.testing.assert_allclose(back, noise, atol=2e-3)
    pairs = vine.to_pairs()
    again = Vine.from_pairs(pairs).to_pairs()
    assert {frozenset(edge[:2]): pair.parameter for edge, pair in again.items()} == {
        frozenset(edge[:2]): pair.parameter for edge, pair in pairs.items()
    }


MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])


def test_the_student_copulas_density_equals_scipys(precision):
    values = stdtrit(3.5, POINTS[:, :3])
    expected = stats.multivariate_t(shape=MATRIX, df=3.5).logpdf(values)
    expected -= stats.t.logpdf(values, 3.5).sum(axis=1)
    copula = StudentCopula.from_correlation(MATRIX, 3.5)
    found = jax.jit(StudentCopula.log_density)(copula, ndtri(POINTS[:, :3].T))
    np.testing.assert_allclose(found, expected, atol={"float32": 1e-4, "float64": 1e-8}[precision])


def test_the_student_copulas_samples_are_a_multivariate_t(key):
    copula = StudentCopula.from_correlation(MATRIX, 3)

    @jax.jit
    def draw(copula, noise):
        return copula.scores(key, 20_000, 1)[..., 0], copula.to_noise(copula.from_noise(noise))

    scores, back = draw(copula, ndtri(POINTS[:, :3].T))
    values = stdtrit(3, ndtr(np.float64(scores)))
    distances = (np.linalg.solve(MATRIX, values) * values).sum(axis=0) / 3
    assert stats.kstest(distances, stats.f(3, 3).cdf).pvalue > 1e-3
    mixed = values.sum(axis=0) / MATRIX.sum() ** 0.5
    assert stats.kstest(stdtr(3, mixed), "uniform").pvalue > 1e-3
    np.testing.assert_allclose(back, ndtri(POINTS[:, :3].T), atol=1e-4)


@pytest.mark.parametrize(
    "copula",
    [
        lambda x: StudentCopula.from_correlation([[1, 0.5], [0.5, 1]], 2 * x),
        lambda x: Vine.from_pairs({(0, 1): Pair.gumbel(x)}),
    ],
    ids=["student", "vine"],
)
@pytest.mark.slow
def test_samples_have_the_right_gradient(key, float64, copula):
    product = jax.jit(
        jax.value_and_grad(lambda x: (copula(x).scores(key, 50, 1).prod(0) ** 2).sum())
    )
    expected = (product(2.0001)[0] - product(1.9999)[0]) / 0.0002
    assert float(product(2.0)[1]) == pytest.approx(float(expected), rel=1e-5)


def test_c_and_d_vines_have_their_shapes():
    star, path = VineStructure.c_vine([2, 0, 1, 3]), VineStructure.d_vine([2, 0, 1, 3])
    assert all(2 in edge[:2] for edge in star.edges[:3])
    assert [set(edge[:2]) for edge in path.edges[:3]] == [{2, 0}, {0, 1}, {1, 3}]
    assert (set(path.edges[-1][:2]), path.edges[-1].given) == ({2, 3}, (0, 1))


@pytest.mark.parametrize(
    ("build", "said"),
    [
        (lambda: Pair.gumbel(0.5), "at least 1"),
        (lambda: Pair.clayton(2, rotation=45), "rotation"),
        (lambda: Pair.gaussian(1.2), "between"),
        (lambda: Pair.student(0.5, 1), "at least 2"),
        (lambda: Vine.from_pairs({(0, 1): 0.5}), "dict of pairs"),
        (lambda: Vine.from_pairs({"a": Pair.frank(1)}), "An edge is"),
        (lambda: Vine.from_pairs({(0, 2): Pair.frank(1)}), "inputs 0 to 1"),
        (lambda: Vine.from_pairs(dict.fromkeys([(0, 1), (1, 2), (2, 0)], Pair.frank(1))), "loop"),
        (
            lambda: Vine.from_pairs(dict.fromkeys([(0, 1), (1, 2), (0, 1, (2,))], Pair.frank(1))),
            "neighbouring",
        ),
    ],
)
def test_bad_copulas_are_refused(build, said):
    with pytest.raises(ji.InputError, match=said):
        build()
