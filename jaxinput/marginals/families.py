"""The families by name, and a marginal whose family is chosen by an array."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinput.marginals.base import ArrayPair, Bounds, Marginal
from jaxinput.marginals.bezier import Bezier
from jaxinput.marginals.bounded import Beta, Pert, Triangular, Uniform
from jaxinput.marginals.counts import (
    Bernoulli,
    Binomial,
    Count,
    DiscreteUniform,
    Geometric,
    NegativeBinomial,
    Poisson,
)
from jaxinput.marginals.empirical import Discrete, KernelEstimate
from jaxinput.marginals.johnson import Johnson
from jaxinput.marginals.mixtures import Mixture, ZeroInflated
from jaxinput.marginals.positive import Exponential, Gamma, LogLogistic, Lognormal, Lomax, Weibull
from jaxinput.marginals.quantile_defined import GAndH, GeneralisedLambda, SchmeiserDeutsch
from jaxinput.marginals.unbounded import Gumbel, Logistic, Normal, Student
from jaxinput.marginals.wrappers import Shifted, Truncated
from jaxinput.numerics.arrays import as_floats
from jaxinput.numerics.quadrature import FourMoments
from jaxinput.runtime.devices import switch_in_turn

FAMILIES: dict[str, type[Marginal]] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "exponential": Exponential,
    "gamma": Gamma,
    "weibull": Weibull,
    "beta": Beta,
    "uniform": Uniform,
    "triangular": Triangular,
    "pert": Pert,
    "student": Student,
    "logistic": Logistic,
    "log_logistic": LogLogistic,
    "gumbel": Gumbel,
    "lomax": Lomax,
    "johnson": Johnson,
    "bezier": Bezier,
    "g_and_h": GAndH,
    "generalised_lambda": GeneralisedLambda,
    "schmeiser_deutsch": SchmeiserDeutsch,
    "kernel_estimate": KernelEstimate,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "poisson": Poisson,
    "geometric": Geometric,
    "negative_binomial": NegativeBinomial,
    "discrete_uniform": DiscreteUniform,
    "discrete": Discrete,
    "shifted": Shifted,
    "truncated": Truncated,
    "zero_inflated": ZeroInflated,
    "mixture": Mixture,
}


def parameter_names(family: str) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(FAMILIES[family]))


def from_parameters(family: str, parameters: Array | np.ndarray) -> Marginal:
    """A family's member, from its parameters in order. Any left over are padding."""
    return FAMILIES[family](*(parameters[i] for i in range(len(parameter_names(family)))))


class OneOf(Marginal):
    """The member of ``families[index]`` with these parameters. All are counts, or none is.

    Since the family is a value, models of different families share one compiled program.
    """

    index: Int[Array, ""]
    parameters: Float[Array, " parameters"]
    families: tuple[str, ...] = eqx.field(static=True)

    @property
    def chosen(self) -> Marginal:
        """The same distribution as an object of its own family. Not for use under ``jit``."""
        return from_parameters(self.families[int(self.index)], np.asarray(self.parameters))

    @property
    def is_discrete(self) -> bool:
        return issubclass(FAMILIES[self.families[0]], Count)

    @property
    def _is_whole(self) -> bool:
        return self.is_discrete

    def _table_within(self, low: Array, high: Array) -> Discrete:
        return self._apply(Count._table_within, low, high)

    def _support(self) -> Bounds:
        return self._apply(lambda member: member.support())

    def _from_score(self, score: Array) -> Array:
        return self._apply(lambda member, score: member._from_score(score), score)

    def _log_tails(self, value: Array) -> ArrayPair:
        return self._apply(lambda member, value: member._log_tails(value), value)

    def _log_prob(self, value: Array) -> Array:
        return self._apply(lambda member, value: member._log_prob(value), value)

    def _moments(self) -> FourMoments:
        return self._apply(lambda member: jax.tree.map(as_floats, member._moments()))

    def _typical(self) -> Array:
        return self._apply(lambda member: member._typical())

    def _apply(self, method: Callable[..., Any], *values: Array) -> Any:
        def branch(family: str, parameters: Array, *values: Array) -> Any:
            return method(from_parameters(family, parameters), *values)

        branches = [partial(branch, family) for family in self.families]
        return switch_in_turn(self.index, branches, self.parameters, *values)
