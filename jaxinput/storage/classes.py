"""The only classes that a model file can name. These names and their fields are the format."""

from jaxinput.dependence import Autoregressive, Factor, Gaussian, Independent, OwnLags, Tes
from jaxinput.dependence.choice import ChosenCandidate, Either
from jaxinput.dependence.days import DayEvents, ObservedDays
from jaxinput.dependence.elliptical import StudentCopula
from jaxinput.dependence.empirical import EmpiricalCopula, Stretches
from jaxinput.dependence.pairs import Pair
from jaxinput.dependence.product import Product
from jaxinput.dependence.vine import Vine
from jaxinput.dependence.vine_structure import VineWiring
from jaxinput.inference.candidates import Candidates
from jaxinput.inference.chains import Convergence
from jaxinput.inference.clock.observed import DayPosterior
from jaxinput.inference.clock.posterior import ArrivalsPosterior
from jaxinput.inference.columns import Column
from jaxinput.inference.combining import GroupedDependence, ProductPosterior
from jaxinput.inference.components import JoinedPosterior
from jaxinput.inference.conditional import ConditionalPosterior
from jaxinput.inference.empirical import BayesianBootstrap, KaplanMeier
from jaxinput.inference.families.conjugate import ExponentialPosterior, GammaPosterior
from jaxinput.inference.families.flexible import JohnsonPosterior, KernelPosterior
from jaxinput.inference.families.likelihood import Cells, ParametricPosterior
from jaxinput.inference.families.quantile_fits import BezierPosterior, LMomentPosterior, SortedCells
from jaxinput.inference.families.ranking import FamilyFit
from jaxinput.inference.given import GivenDraws, Specified
from jaxinput.inference.history.posterior import ContinuedPosterior, CoursePosterior, PathPosterior
from jaxinput.inference.methods.base import IndependentPosterior
from jaxinput.inference.methods.factor import FactorPosterior
from jaxinput.inference.methods.gaussian import GaussianPosterior
from jaxinput.inference.methods.series_posterior import SerialPosterior
from jaxinput.inference.methods.student_draws import StudentDraws
from jaxinput.inference.methods.tails import TailPosterior
from jaxinput.inference.methods.vine_draws import VineDraws
from jaxinput.inference.methods.vine_wishart import EdgePosterior
from jaxinput.inference.posterior import Posterior
from jaxinput.inference.resampling import EmpiricalPosterior, StretchPosterior
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.marginals.bezier import Bezier
from jaxinput.marginals.bounded import Beta, Pert, Triangular, Uniform
from jaxinput.marginals.conditional import (
    ClassAndHourIndex,
    Classes,
    ConditionalMarginal,
    Seasonal,
    SeasonIndex,
)
from jaxinput.marginals.counts import (
    Bernoulli,
    Binomial,
    DiscreteUniform,
    Geometric,
    NegativeBinomial,
    Poisson,
)
from jaxinput.marginals.empirical import Discrete, Histogram, KernelEstimate
from jaxinput.marginals.families import OneOf
from jaxinput.marginals.johnson import Johnson
from jaxinput.marginals.mixtures import Mixture, ZeroInflated
from jaxinput.marginals.positive import Exponential, Gamma, LogLogistic, Lognormal, Lomax, Weibull
from jaxinput.marginals.quantile_defined import (
    GAndH,
    GeneralisedLambda,
    SchmeiserDeutsch,
    Tabulated,
)
from jaxinput.marginals.unbounded import Gumbel, Logistic, Normal, Student
from jaxinput.marginals.wrappers import Shifted, Truncated
from jaxinput.models.components import (
    Conditional,
    Joined,
    ProductComponent,
)
from jaxinput.models.constructions.bivariate import BezierSurface, GammaPair
from jaxinput.models.constructions.chessboard import Chessboard
from jaxinput.models.constructions.elliptical import Elliptical
from jaxinput.models.constructions.extremal import Extremal
from jaxinput.models.constructions.joint import Implied
from jaxinput.models.constructions.kernel import Kernel
from jaxinput.models.constructions.moments import Stanfield
from jaxinput.models.constructions.rank_vine import RankVine
from jaxinput.models.continued import Continued, Course, Path, Scales
from jaxinput.models.input_model import InputModel
from jaxinput.models.known import KnownColumns
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.log_records import Cases, Customers, Staff, Team
from jaxinput.runtime.origin import Origin
from jaxinput.runtime.timeline import Timeline

# A class may be renamed or moved, but its name on the left stays.
STORED_CLASSES: dict[str, type] = {
    "Arrivals": Arrivals,
    "ArrivalsPosterior": ArrivalsPosterior,
    "Autoregressive": Autoregressive,
    "Bernoulli": Bernoulli,
    "Beta": Beta,
    "Bezier": Bezier,
    "BezierPosterior": BezierPosterior,
    "BezierSurface": BezierSurface,
    "Binomial": Binomial,
    "Candidate": FamilyFit,
    "Cases": Cases,
    "Cells": Cells,
    "Chessboard": Chessboard,
    "ClassAndHourIndex": ClassAndHourIndex,
    "Classes": Classes,
    "ClusterPosterior": GroupedDependence,
    "Clustered": Product,
    "Column": Column,
    "Conditional": Conditional,
    "ConditionalMarginal": ConditionalMarginal,
    "ConditionalPosterior": ConditionalPosterior,
    "Continued": Continued,
    "ContinuedPosterior": ContinuedPosterior,
    "Convergence": Convergence,
    "Course": Course,
    "CoursePosterior": CoursePosterior,
    "ChosenCandidate": ChosenCandidate,
    "Customers": Customers,
    "DayEvents": DayEvents,
    "DayPosterior": DayPosterior,
    "DirichletPosterior": BayesianBootstrap,
    "Discrete": Discrete,
    "DiscreteUniform": DiscreteUniform,
    "EdgePosterior": EdgePosterior,
    "Either": Either,
    "Elliptical": Elliptical,
    "EmpiricalCopula": EmpiricalCopula,
    "EmpiricalPosterior": EmpiricalPosterior,
    "Exponential": Exponential,
    "ExponentialPosterior": ExponentialPosterior,
    "Extremal": Extremal,
    "Factor": Factor,
    "FactorPosterior": FactorPosterior,
    "GAndH": GAndH,
    "Gamma": Gamma,
    "GammaPair": GammaPair,
    "GammaPosterior": GammaPosterior,
    "Gaussian": Gaussian,
    "GaussianPosterior": GaussianPosterior,
    "GeneralisedLambda": GeneralisedLambda,
    "Geometric": Geometric,
    "GivenDraws": GivenDraws,
    "Gumbel": Gumbel,
    "Histogram": Histogram,
    "Implied": Implied,
    "Independent": Independent,
    "IndependentPosterior": IndependentPosterior,
    "InputModel": InputModel,
    "Johnson": Johnson,
    "JohnsonPosterior": JohnsonPosterior,
    "Joined": Joined,
    "JoinedPosterior": JoinedPosterior,
    "KaplanMeier": KaplanMeier,
    "Kernel": Kernel,
    "KernelEstimate": KernelEstimate,
    "KernelPosterior": KernelPosterior,
    "KnownColumns": KnownColumns,
    "LMomentPosterior": LMomentPosterior,
    "LogLogistic": LogLogistic,
    "Logistic": Logistic,
    "Lognormal": Lognormal,
    "Lomax": Lomax,
    "Mixture": Mixture,
    "Candidates": Candidates,
    "NegativeBinomial": NegativeBinomial,
    "Normal": Normal,
    "ObservedDays": ObservedDays,
    "OneOf": OneOf,
    "Origin": Origin,
    "OwnLags": OwnLags,
    "Pair": Pair,
    "ParametricPosterior": ParametricPosterior,
    "Path": Path,
    "PathPosterior": PathPosterior,
    "Pert": Pert,
    "Poisson": Poisson,
    "Posterior": Posterior,
    "ProductComponent": ProductComponent,
    "ProductPosterior": ProductPosterior,
    "RankVine": RankVine,
    "Scales": Scales,
    "SchmeiserDeutsch": SchmeiserDeutsch,
    "SeasonIndex": SeasonIndex,
    "Seasonal": Seasonal,
    "SerialPosterior": SerialPosterior,
    "Shifted": Shifted,
    "SortedCells": SortedCells,
    "Specified": Specified,
    "Stack": Stack,
    "Staff": Staff,
    "Stanfield": Stanfield,
    "StretchPosterior": StretchPosterior,
    "Stretches": Stretches,
    "Student": Student,
    "StudentCopula": StudentCopula,
    "StudentDraws": StudentDraws,
    "Tabulated": Tabulated,
    "TailPosterior": TailPosterior,
    "Team": Team,
    "Tes": Tes,
    "Timeline": Timeline,
    "Triangular": Triangular,
    "Truncated": Truncated,
    "Uniform": Uniform,
    "Vine": Vine,
    "VineDraws": VineDraws,
    "Weibull": Weibull,
    "Wiring": VineWiring,
    "ZeroInflated": ZeroInflated,
}
STORED_NAMES = {stored: name for name, stored in STORED_CLASSES.items()}
