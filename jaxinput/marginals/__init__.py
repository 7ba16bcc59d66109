"""One input's distribution."""

from jaxinput.marginals.base import Marginal
from jaxinput.marginals.bezier import Bezier
from jaxinput.marginals.bounded import Beta, Pert, Triangular, Uniform
from jaxinput.marginals.conditional import Seasonal
from jaxinput.marginals.counts import (
    Bernoulli,
    Binomial,
    DiscreteUniform,
    Geometric,
    NegativeBinomial,
    Poisson,
)
from jaxinput.marginals.empirical import Discrete, KernelEstimate
from jaxinput.marginals.export import to_expression, to_scipy
from jaxinput.marginals.from_summaries import from_quantiles, pearson
from jaxinput.marginals.johnson import Johnson
from jaxinput.marginals.mixtures import Mixture, ZeroInflated
from jaxinput.marginals.positive import Exponential, Gamma, LogLogistic, Lognormal, Lomax, Weibull
from jaxinput.marginals.quantile_defined import GAndH, GeneralisedLambda, SchmeiserDeutsch
from jaxinput.marginals.unbounded import Gumbel, Logistic, Normal, Student
from jaxinput.marginals.wrappers import Shifted, Truncated

__all__ = [
    "Bernoulli",
    "Beta",
    "Bezier",
    "Binomial",
    "Discrete",
    "DiscreteUniform",
    "Exponential",
    "GAndH",
    "Gamma",
    "GeneralisedLambda",
    "Geometric",
    "Gumbel",
    "Johnson",
    "KernelEstimate",
    "LogLogistic",
    "Logistic",
    "Lognormal",
    "Lomax",
    "Marginal",
    "Mixture",
    "NegativeBinomial",
    "Normal",
    "Pert",
    "Poisson",
    "SchmeiserDeutsch",
    "Seasonal",
    "Shifted",
    "Student",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "ZeroInflated",
    "from_quantiles",
    "pearson",
    "to_expression",
    "to_scipy",
]
