"""SciPy's distributions as our own families, where we have the same one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.bounded import Beta, Triangular, Uniform
from jaxinput.marginals.counts import Binomial, NegativeBinomial, Poisson
from jaxinput.marginals.exponential import Exponential, Lomax, Weibull
from jaxinput.marginals.johnson import Johnson
from jaxinput.marginals.positive import Gamma, LogLogistic, Lognormal
from jaxinput.marginals.scipy_tables import tabulate_continuous, tabulate_discrete
from jaxinput.marginals.simple_counts import Bernoulli, DiscreteUniform, Geometric
from jaxinput.marginals.unbounded import Gumbel, Logistic, Normal, Student


class Twin(NamedTuple):
    """One of our families, with the shift or the truncation that makes it SciPy's."""

    base: Marginal
    shift: float = 0.0
    bounds: tuple[float, float] | None = None


def _at(loc: float, marginal: Marginal) -> Twin:
    return Twin(marginal, loc)


def _student(df: float, loc: float, scale: float) -> Marginal:
    return Normal(loc, scale) if df == math.inf else Student(df, loc, scale)


# Each takes SciPy's shapes, then its loc and, if it is continuous, its scale.
_TWINS: dict[str, Callable[..., Marginal | Twin]] = {
    "norm": Normal,
    "logistic": Logistic,
    "gumbel_r": Gumbel,
    "t": _student,
    "cauchy": lambda loc, scale: Student(1, loc, scale),
    "expon": lambda loc, scale: _at(loc, Exponential(scale)),
    "gamma": lambda a, loc, scale: _at(loc, Gamma(a, scale)),
    "erlang": lambda a, loc, scale: _at(loc, Gamma(a, scale)),
    "chi2": lambda df, loc, scale: _at(loc, Gamma(df / 2, 2 * scale)),
    "weibull_min": lambda c, loc, scale: _at(loc, Weibull(c, scale)),
    "rayleigh": lambda loc, scale: _at(loc, Weibull(2, math.sqrt(2) * scale)),
    "lognorm": lambda s, loc, scale: _at(loc, Lognormal(math.log(scale), s)),
    "fisk": lambda c, loc, scale: _at(loc, LogLogistic(c, scale)),
    "lomax": lambda c, loc, scale: _at(loc, Lomax(c, scale)),
    "pareto": lambda b, loc, scale: _at(loc + scale, Lomax(b, scale)),
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "triang": lambda c, loc, scale: Triangular(loc, loc + c * scale, loc + scale),
    "beta": lambda a, b, loc, scale: Beta(a, b, loc, loc + scale),
    "johnsonsb": lambda *parameters: Johnson("SB", *parameters),
    "johnsonsu": lambda *parameters: Johnson("SU", *parameters),
    "truncnorm": lambda a, b, loc, scale: Twin(
        Normal(loc, scale), bounds=(loc + a * scale, loc + b * scale)
    ),
    "bernoulli": lambda p, loc: _at(loc, Bernoulli(p)),
    "binom": lambda n, p, loc: _at(loc, Binomial(n, p)),
    "poisson": lambda mu, loc: _at(loc, Poisson(mu)),
    "geom": lambda p, loc: _at(loc + 1, Geometric(p)),
    "nbinom": lambda n, p, loc: _at(loc, NegativeBinomial(n, p)),
    "randint": lambda low, high, loc: _at(loc, DiscreteUniform(low, high - 1)),
}


def from_scipy(frozen: Any) -> Marginal | Twin:
    family = frozen.dist
    low = frozen.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise InputError(f"SciPy's {family.name} needs valid, scalar parameters.")
    is_discrete = isinstance(family, scipy.stats.rv_discrete)
    # A user's own distribution may carry any name, so its class must match too.
    if family.name not in _TWINS or type(family) is not type(getattr(scipy.stats, family.name)):
        return tabulate_discrete(frozen) if is_discrete else tabulate_continuous(frozen)
    shapes = (family.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc"] if is_discrete else [*shapes, "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return _TWINS[family.name](*(float(given[name]) for name in names))
