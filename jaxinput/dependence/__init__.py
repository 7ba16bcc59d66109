"""Sources of normal scores for all inputs at once."""

from jaxinput.dependence.autoregressive import Autoregressive, OwnLags
from jaxinput.dependence.base import Dependence, SerialDependence
from jaxinput.dependence.factor import Factor
from jaxinput.dependence.gaussian import Gaussian
from jaxinput.dependence.independent import Independent
from jaxinput.dependence.pairs import Pair
from jaxinput.dependence.student import StudentCopula
from jaxinput.dependence.tes import Tes
from jaxinput.dependence.vine import Vine

__all__ = [
    "Autoregressive",
    "Dependence",
    "Factor",
    "Gaussian",
    "Independent",
    "OwnLags",
    "Pair",
    "SerialDependence",
    "StudentCopula",
    "Tes",
    "Vine",
]
