"""Input models: marginals joined by a dependence."""

from jaxinput.models.constructions.bivariate import bezier_surface, bivariate_gamma
from jaxinput.models.constructions.chessboard import chessboard
from jaxinput.models.constructions.conditionals import from_conditionals
from jaxinput.models.constructions.elliptical import elliptical
from jaxinput.models.constructions.extremal import extremal_mixture
from jaxinput.models.constructions.kernel import kernel_estimate
from jaxinput.models.constructions.moments import from_moments
from jaxinput.models.constructions.rank_vine import rank_vine
from jaxinput.models.gradients import expectation
from jaxinput.models.measures import orthant_probability, sample_correlation, tail_dependence
from jaxinput.models.partials import from_partial_correlations, partial_correlations
from jaxinput.models.rejection import sample_density, sample_where
from jaxinput.models.specification import attainable_range, match_pearson

__all__ = [
    "attainable_range",
    "bezier_surface",
    "bivariate_gamma",
    "chessboard",
    "elliptical",
    "expectation",
    "extremal_mixture",
    "from_conditionals",
    "from_moments",
    "from_partial_correlations",
    "kernel_estimate",
    "match_pearson",
    "orthant_probability",
    "partial_correlations",
    "rank_vine",
    "sample_correlation",
    "sample_density",
    "sample_where",
    "tail_dependence",
]
