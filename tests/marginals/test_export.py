import random

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.marginals.empirical import Histogram
from jaxinput.marginals.families import OneOf

m = ji.marginals


def test_a_family_that_scipy_lacks_is_wrapped():
    exported, source = m.to_scipy(m.Johnson("SL", 0, 2, 1, 3)), stats.lognorm(0.5, 1, 3)
    for method in ("cdf", "sf", "pdf"):
        points = [0, 2, 4.5, 20]
        found, expected = getattr(exported, method)(points), getattr(source, method)(points)
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert exported.isf(1e-9) == pytest.approx(source.isf(1e-9), rel=1e-5)
    np.testing.assert_allclose(exported.stats("mvsk"), source.stats("mvsk"), rtol=1e-5)


def test_atoms_survive_export():
    assert m.to_scipy(m.ZeroInflated(m.Exponential(), 0.25)).cdf(0) == pytest.approx(0.25)
    table = m.to_scipy(m.Discrete([0.1, 2, 2, 5], [1, 1, 2, 0]))
    np.testing.assert_allclose(table.pmf([0.1, 2, 5]), [0.25, 0.75, 0])


@pytest.mark.parametrize(
    "marginal",
    [
        m.Normal(-3, 2),
        m.Lognormal(1, 0.5),
        m.Shifted(m.Exponential(2), 1),
        m.Gamma(2, 5),
        m.Weibull(2, 5),
        m.Beta(2, 5, 1, 3),
        m.Pert(1, 2, 7),
        m.Uniform(1, 4),
        m.Triangular(1, 2, 7),
        m.DiscreteUniform(1, 3),
        m.Discrete([1, 2, 9], [5, 3, 1]),
    ],
    ids=lambda marginal: type(marginal).__name__,
)
def test_python_expressions_draw_from_the_marginal(marginal):
    code, scope = m.to_expression(marginal, "simpy"), {"random": random.Random(0)}
    draws, source = np.array(eval(f"[{code} for _ in range(20_000)]", scope)), m.to_scipy(marginal)
    points = source.ppf([0.1, 0.3, 0.6, 0.8])
    misses = (draws[:, None] <= points).mean(axis=0) - source.cdf(points)
    assert np.abs(misses).max() < 4 * 0.5 / np.sqrt(len(draws))


@pytest.mark.parametrize(
    ("marginal", "simulator", "expected"),
    [
        (m.Gamma(2, 0.1), "arena", "GAMM(0.1, 2)"),
        (m.Shifted(m.Weibull(2, 5), 1.5), "arena", "1.5 + WEIB(5, 2)"),
        (m.Pert(1, 2, 5), "arena", "1 + 4 * BETA(2, 4)"),
        (m.Discrete([50, 80], [1, 3]), "arena", "DISC(0.25, 50, 1, 80)"),
        (
            Histogram(jnp.array([0.0, 1, 1, 3]), jnp.array([0, 0.5, 0.5, 1])),
            "arena",
            "CONT(0, 0, 0.5, 1, 1, 3)",
        ),
        (m.Gamma(2, 0.1), "promodel", "G(2, 0.1)"),
        (m.Uniform(1, 4), "promodel", "U(2.5, 1.5)"),
    ],
)
def test_expressions_follow_each_package(marginal, simulator, expected):
    assert m.to_expression(marginal, simulator) == expected


def test_arena_takes_a_lognormal_by_its_own_mean_and_deviation():
    source = stats.lognorm(0.5, scale=np.e)
    given = eval(m.to_expression(m.Lognormal(1, 0.5), "arena").removeprefix("LOGN"))
    np.testing.assert_allclose(given, [source.mean(), source.std()])


def test_a_fitted_family_is_exported_as_itself():
    fitted = OneOf(jnp.int32(1), jnp.array([2.0, 5.0]), ("weibull", "gamma"))
    assert m.to_expression(fitted, "arena") == "GAMM(5, 2)"
    assert m.to_scipy(fitted).dist.name == "gamma"


def test_a_missing_expression_is_refused():
    with pytest.raises(ji.InputError, match="no promodel expression for Lognormal"):
        m.to_expression(m.Lognormal(), "promodel")
