import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.marginals.quantile_defined import Tabulated
from jaxinput.marginals.wrappers import as_marginal

m = ji.marginals
PROBABILITIES = np.array([1e-4, 0.03, 0.41, 0.77, 0.9999])


@pytest.mark.parametrize(
    "frozen",
    [
        *(family(1, 2) for family in (stats.norm, stats.logistic, stats.gumbel_r, stats.cauchy)),
        *(family(scale=2, loc=1) for family in (stats.expon, stats.rayleigh, stats.uniform)),
        *(family(3, 1, 2) for family in (stats.gamma, stats.erlang, stats.chi2, stats.t)),
        *(family(0.75, 1, 2) for family in (stats.weibull_min, stats.lognorm, stats.triang)),
        *(family(1.5, 1, scale=2) for family in (stats.fisk, stats.lomax, stats.pareto)),
        *(family(2, 3, 1, 2) for family in (stats.beta, stats.johnsonsb, stats.johnsonsu)),
        stats.gamma(a=2),
        stats.bernoulli(0.25),
        stats.binom(9, 0.25, loc=2),
        stats.poisson(mu=3),
        stats.geom(0.25),
        stats.nbinom(2.5, 0.25),
        stats.randint(2, 9),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_scipy_families_become_ours_and_go_back(frozen, float64):
    ours = as_marginal(frozen)
    assert not isinstance(ours, Tabulated | m.Discrete)
    back = m.to_scipy(ours)
    assert back.dist.name in vars(stats)
    np.testing.assert_allclose(back.ppf(PROBABILITIES), frozen.ppf(PROBABILITIES), rtol=1e-10)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.invgauss(0.5),
        stats.genextreme(0.3),
        stats.skewnorm(4),
        stats.powerlaw(0.3, 0, 5),
        stats.f(4, 3),
        stats.truncnorm(-1, np.inf, 5, 2),
        stats.hypergeom(50, 20, 10),
        stats.skellam(3, 5),
        stats.rv_discrete(values=([0.5, 1.25, 7], [0.25, 0.25, 0.5])),
    ],
)
def test_other_scipy_distributions_keep_their_quantiles(frozen, float64):
    found = as_marginal(frozen).quantile(PROBABILITIES)
    np.testing.assert_allclose(found, frozen.ppf(PROBABILITIES), rtol=1e-6)


def test_an_infinite_variance_is_known():
    for frozen in (stats.pareto(1.5), stats.t(2), stats.invgamma(1.5), stats.levy()):
        assert as_marginal(frozen).variance() == np.inf


def test_a_table_that_misses_its_bound_says_so():
    with pytest.warns(UserWarning, match="not smooth"):
        as_marginal(stats.rv_histogram(([1, 9, 2], [0, 1, 2, 3])))


def test_unusable_distributions_are_refused():
    for frozen in (stats.gamma(-1), stats.gamma([1, 2])):
        with pytest.raises(ji.InputError, match="valid, scalar"):
            as_marginal(frozen)
    with pytest.raises(ji.InputError, match="spreads over"):
        as_marginal(stats.zipf(2))
