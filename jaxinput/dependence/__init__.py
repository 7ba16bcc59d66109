"""Sources of normal scores for all inputs at once."""

from jaxinput.dependence.autoregressive import Autoregressive, OwnLags
from jaxinput.dependence.base import Dependence, Independent, SerialDependence
from jaxinput.dependence.elliptical import Factor, Gaussian, StudentCopula
from jaxinput.dependence.pairs import Pair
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
