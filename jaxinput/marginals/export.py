"""A marginal as a frozen SciPy distribution."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxinput.marginals.base import Marginal
from jaxinput.marginals.one_of import OneOf
from jaxinput.marginals.wrappers import Shifted, as_marginal
from jaxinput.runtime.settings import lenient


def _pert(low: float, mode: float, high: float) -> tuple[Any, ...]:
    share = (mode - low) / (high - low)
    return "beta", 1 + 4 * share, 5 - 4 * share, low, high - low


# From a family's fields, in order: SciPy's name, its shapes, its loc and, if continuous, its scale.
_TWINS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "Normal": lambda *fields: ("norm", *fields),
    "Logistic": lambda *fields: ("logistic", *fields),
    "Gumbel": lambda *fields: ("gumbel_r", *fields),
    "Student": lambda *fields: ("t", *fields),
    "Exponential": lambda scale: ("expon", 0, scale),
    "Gamma": lambda shape, scale: ("gamma", shape, 0, scale),
    "Weibull": lambda shape, scale: ("weibull_min", shape, 0, scale),
    "LogLogistic": lambda shape, scale: ("fisk", shape, 0, scale),
    "Lomax": lambda shape, scale: ("lomax", shape, 0, scale),
    "Lognormal": lambda mu, sigma: ("lognorm", sigma, 0, math.exp(mu)),
    "Uniform": lambda low, high: ("uniform", low, high - low),
    "Triangular": lambda low, mode, high: ("triang", (mode - low) / (high - low), low, high - low),
    "Beta": lambda a, b, low, high: ("beta", a, b, low, high - low),
    "Pert": _pert,
    "JohnsonSB": lambda *fields: ("johnsonsb", *fields),
    "JohnsonSU": lambda *fields: ("johnsonsu", *fields),
    "Bernoulli": lambda probability: ("bernoulli", probability, 0),
    "Binomial": lambda trials, probability: ("binom", int(trials), probability, 0),
    "Poisson": lambda rate: ("poisson", rate, 0),
    "Geometric": lambda probability: ("geom", probability, -1),
    "NegativeBinomial": lambda *fields: ("nbinom", *fields, 0),
    "DiscreteUniform": lambda low, high: ("randint", int(low), int(high) + 1, 0),
}


@lenient
def to_scipy(marginal: Marginal) -> Any:
    """Turn a marginal into a frozen SciPy distribution.

    Args:
        marginal: Any marginal, such as one of a fitted model's ``marginals``.

    Returns:
        SciPy's own family if it has one, and otherwise a distribution that calls this marginal.

    Raises:
        InputError: If it is not a marginal.

    Example:
        >>> float(ji.marginals.to_scipy(ji.marginals.Gamma(2.0, 3.0)).mean())
        6.0
    """
    import scipy.stats

    marginal = as_marginal(marginal)
    base, shift = unshifted(marginal)
    if has_scipy_family(marginal):
        name, *arguments = _TWINS[family_name(base)](*parameters_of(base))
        arguments[-1 if base.is_discrete else -2] += shift
        return getattr(scipy.stats, name)(*arguments)
    if marginal.is_discrete:
        return scipy.stats.rv_discrete(values=distinct_levels(marginal)).freeze()
    return _calling(marginal)


def has_scipy_family(marginal: Marginal) -> bool:
    base, shift = unshifted(marginal)
    # SciPy's discrete families cut their samples to whole numbers.
    return family_name(base) in _TWINS and not (base.is_discrete and shift % 1)


def unshifted(marginal: Marginal) -> tuple[Marginal, float]:
    """The plain family inside a marginal, and how far it has been shifted."""
    shift = 0
    while isinstance(marginal, Shifted):
        marginal, shift = marginal.base, shift + shortest(marginal.shift)
    return marginal.chosen if isinstance(marginal, OneOf) else marginal, shift


def family_name(marginal: Marginal) -> str:
    return type(marginal).__name__ + getattr(marginal, "kind", "")


def parameters_of(marginal: Marginal) -> list[float]:
    values = (getattr(marginal, field.name) for field in dataclasses.fields(marginal))
    return [shortest(value) for value in values if not isinstance(value, str)]


def shortest(value: Any) -> float:
    """The shortest decimal that rounds to a stored number: 0.1, not float32's 0.100000001."""
    return float(str(np.asarray(value)[()]))


def distinct_levels(marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
    """A discrete marginal's possible values, each once, and their probabilities."""
    table = marginal.as_table()
    values, level = np.unique(np.asarray(table.values), return_inverse=True)
    masses = np.bincount(level, np.asarray(table.probabilities, dtype=float))
    return np.array([shortest(value) for value in values[masses > 0]]), masses[
        masses > 0
    ] / masses.sum()


def _calling(marginal: Marginal) -> Any:
    import scipy.stats
    from scipy.special import ndtri

    def on_host(method: Callable[[Any], jax.Array]) -> Callable[[Any, Any], np.ndarray]:
        def call(_: Any, values: Any) -> np.ndarray:
            # SciPy passes arrays of every length, and each new length would be compiled afresh.
            flat = np.ravel(values)
            padded = np.resize(flat, max(64, 1 << len(flat).bit_length()))
            return np.asarray(method(padded), dtype=float)[: len(flat)].reshape(np.shape(values))

        return call

    def from_tail(sign: int) -> Callable[[Any], jax.Array]:
        return lambda tail: marginal.from_score(sign * ndtri(tail))

    class Exported(scipy.stats.rv_continuous):
        _cdf = on_host(marginal.cdf)
        _sf = on_host(marginal.sf)  # pyright: ignore
        _ppf = on_host(from_tail(1))
        _isf = on_host(from_tail(-1))  # pyright: ignore
        _logpdf = on_host(marginal.log_prob)  # pyright: ignore

        def _pdf(self, x: Any) -> np.ndarray:  # pyright: ignore
            return np.exp(self._logpdf(x))

        def _stats(self) -> tuple[float, ...]:  # pyright: ignore
            return tuple(map(float, jax.jit(type(marginal)._moments)(marginal)))

    low, high = map(float, marginal.support())
    # SciPy takes the mass at or below its lower end to be 0, which would lose an atom there.
    low = np.nextafter(low, -np.inf) if marginal._has_atoms else low
    return Exported(a=low, b=high, name=type(marginal).__name__).freeze()
