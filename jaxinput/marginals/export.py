"""A marginal as a frozen SciPy distribution, or as an expression for a simulation package."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.empirical import Discrete, Histogram
from jaxinput.marginals.families import OneOf
from jaxinput.marginals.wrappers import Shifted, as_marginal
from jaxinput.numerics.arrays import float_type, is_traced
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import listing

# The greatest rounding error allowed, as a share of the range from quantile 0.001 to 0.999.
_MOST_ROUNDING = 0.05


# From a family's fields, in order: SciPy's name, its shapes, its loc and, if continuous, its scale.
_SCIPY_FAMILIES: dict[str, Callable[..., tuple[Any, ...]]] = {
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
    "JohnsonSB": lambda *fields: ("johnsonsb", *fields),
    "JohnsonSU": lambda *fields: ("johnsonsu", *fields),
    "Bernoulli": lambda probability: ("bernoulli", probability, 0),
    "Binomial": lambda trials, probability: ("binom", int(trials), probability, 0),
    "Poisson": lambda rate: ("poisson", rate, 0),
    "Geometric": lambda probability: ("geom", probability, -1),
    "NegativeBinomial": lambda *fields: ("nbinom", *fields, 0),
    "DiscreteUniform": lambda low, high: ("randint", int(low), int(high) + 1, 0),
}

# Only what each package's documentation settles. Each writer takes a family's fields, in order.
_SIMULATORS: dict[str, dict[str, Callable[..., str]]] = {
    "arena": {
        "Normal": lambda *fields: _call("NORM", *fields),
        "Lognormal": lambda *fields: _arena_lognormal(*fields),
        "Exponential": lambda scale: _call("EXPO", scale),
        "Gamma": lambda shape, scale: _call("GAMM", scale, shape),
        "Weibull": lambda shape, scale: _call("WEIB", scale, shape),
        "Beta": lambda a, b, low, high: _stretched(_call("BETA", a, b), low, high),
        "Uniform": lambda *fields: _call("UNIF", *fields),
        "Triangular": lambda *fields: _call("TRIA", *fields),
        "Poisson": lambda rate: _call("POIS", rate),
    },
    "promodel": {
        "Normal": lambda *fields: _call("N", *fields),
        "Exponential": lambda scale: _call("E", scale),
        "Gamma": lambda *fields: _call("G", *fields),
        "Weibull": lambda *fields: _call("W", *fields),
        "Beta": lambda *fields: _call("B", *fields),
        "Uniform": lambda low, high: _call("U", (low + high) / 2, (high - low) / 2),
        "Triangular": lambda *fields: _call("T", *fields),
        "Binomial": lambda *fields: _call("BI", *fields),
        "Poisson": lambda rate: _call("P", rate),
    },
    "simpy": {
        "Normal": lambda *fields: _call("random.normalvariate", *fields),
        "Lognormal": lambda *fields: _call("random.lognormvariate", *fields),
        "Exponential": lambda scale: _call("random.expovariate", 1 / scale),
        "Gamma": lambda *fields: _call("random.gammavariate", *fields),
        "Weibull": lambda shape, scale: _call("random.weibullvariate", scale, shape),
        "Beta": lambda a, b, low, high: _stretched(_call("random.betavariate", a, b), low, high),
        "Uniform": lambda *fields: _call("random.uniform", *fields),
        "Triangular": lambda low, mode, high: _call("random.triangular", low, high, mode),
        "DiscreteUniform": lambda *fields: _call("random.randint", *fields),
    },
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
    base, shift = _unshifted(marginal)
    if has_scipy_family(marginal):
        family, parameters = _family_and_parameters(base)
        name, *arguments = _SCIPY_FAMILIES[family](*parameters)
        arguments[-1 if base.is_discrete else -2] += shift
        return getattr(scipy.stats, name)(*arguments)
    if marginal.is_discrete:
        return scipy.stats.rv_discrete(values=distinct_levels(marginal)).freeze()
    return _as_generic_scipy(marginal)


@lenient
def to_expression(marginal: Marginal, simulator: str) -> str:
    """Write a marginal as an expression to paste into a simulation package.

    Only the families whose parameters a package's documentation settles are written. All three
    packages take ``Normal``, ``Exponential``, ``Gamma``, ``Weibull``, ``Beta``, ``Pert``,
    ``Uniform`` and ``Triangular``, shifted or not. Arena adds ``Lognormal``, ``Poisson``,
    ``Discrete`` and a fitted empirical distribution. ProModel adds ``Binomial`` and ``Poisson``.
    SimPy adds ``Lognormal``, ``DiscreteUniform`` and ``Discrete``.

    Args:
        marginal: The distribution to draw from.
        simulator: ``"arena"``, ``"promodel"``, or ``"simpy"`` for Python's ``random`` module.

    Returns:
        The expression.

    Raises:
        InputError: If the package has no expression for it. Use ``write_samples`` then.

    Example:
        >>> ji.marginals.to_expression(ji.marginals.Gamma(2.0, 3.5), "arena")
        'GAMM(3.5, 2)'
    """
    check_choice("simulator", simulator, _SIMULATORS)
    base, shift = _unshifted(as_marginal(marginal))
    writers = _SIMULATORS[simulator]
    family, parameters = _family_and_parameters(base)
    if family in writers:
        text = writers[family](*parameters)
    elif isinstance(base, Discrete) and simulator != "promodel":
        text = _table_expression(simulator, *distinct_levels(base))
    elif isinstance(base, Histogram) and simulator == "arena":
        text = _arena_histogram(base)
    else:
        families = [*writers, "Pert"]
        raise InputError(
            f"There is no {simulator} expression for {type(base).__name__}, only for "
            f"{listing(families, most=len(families))}. Write a sample to a file instead."
        )
    return f"{_number(shift)} + {text}" if shift else text


def check_representable(name: str, marginal: Marginal) -> None:
    """Refuse a specified distribution that float32 would round to a few values, or overflow."""
    if float_type() != np.float32 or is_traced(marginal) or marginal.is_discrete:
        return
    if not has_scipy_family(marginal):
        return
    limits = np.finfo(np.float32)
    with np.errstate(all="ignore"):
        low, high = to_scipy(marginal).ppf([0.001, 0.999])
    size = max(abs(low), abs(high))
    is_coarse = size * limits.eps > _MOST_ROUNDING * (high - low)
    if is_coarse or not float(limits.tiny) < size < float(limits.max):
        raise InputError(
            f"JAX is set to float32, which cannot hold the values of {name!r}, from {low:.10g} to "
            f"{high:.10g}, well enough. Shift or rescale them, or set JAX_ENABLE_X64=1."
        )


def has_scipy_family(marginal: Marginal) -> bool:
    base, shift = _unshifted(marginal)
    # SciPy's discrete families cut their samples to whole numbers.
    return _family_and_parameters(base)[0] in _SCIPY_FAMILIES and not (
        base.is_discrete and shift % 1
    )


def _unshifted(marginal: Marginal) -> tuple[Marginal, float]:
    """The plain family inside a marginal, and how far it has been shifted."""
    shift = 0
    while isinstance(marginal, Shifted):
        marginal, shift = marginal.base, shift + shortest(marginal.shift)
    return marginal.chosen if isinstance(marginal, OneOf) else marginal, shift


def _family_and_parameters(marginal: Marginal) -> tuple[str, list[float]]:
    """A key of the tables here, and that family's fields in order. A Pert is written as a beta."""
    family = type(marginal).__name__ + getattr(marginal, "kind", "")
    if family not in _SCIPY_FAMILIES and family != "Pert":
        return family, []
    fields = (getattr(marginal, field.name) for field in dataclasses.fields(marginal))
    parameters = [shortest(value) for value in fields if not isinstance(value, str)]
    if family != "Pert":
        return family, parameters
    low, mode, high = parameters
    share = (mode - low) / (high - low)
    return "Beta", [1 + 4 * share, 5 - 4 * share, low, high]


def shortest(value: Any) -> float:
    """The shortest decimal that rounds to a stored number: 0.1, not float32's 0.100000001."""
    return float(str(np.asarray(value)[()]))


def distinct_levels(marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
    """A discrete marginal's possible values, each once, and their probabilities."""
    table = marginal.as_table()
    values, level = np.unique(np.asarray(table.values), return_inverse=True)
    masses = np.bincount(level, np.asarray(table.probabilities, dtype=float))
    possible = masses > 0
    return np.array(list(map(shortest, values[possible]))), masses[possible] / masses.sum()


def _as_generic_scipy(marginal: Marginal) -> Any:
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
        _cdf = on_host(marginal.cdf)  # pyright: ignore
        _sf = on_host(marginal.sf)  # pyright: ignore
        _ppf = on_host(from_tail(1))  # pyright: ignore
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


def _number(value: float) -> str:
    return np.format_float_positional(value, 12, fractional=False, trim="-")


def _call(name: str, *arguments: float) -> str:
    return f"{name}({', '.join(map(_number, arguments))})"


def _stretched(unit: str, low: float, high: float) -> str:
    return unit if (low, high) == (0, 1) else f"{_number(low)} + {_number(high - low)} * {unit}"


def _arena_lognormal(mu: float, sigma: float) -> str:
    """Arena takes the mean and deviation of the value itself, not of its logarithm."""
    mean = math.exp(mu + sigma**2 / 2)
    return _call("LOGN", mean, mean * math.sqrt(math.expm1(sigma**2)))


def _table_expression(simulator: str, values: np.ndarray, masses: np.ndarray) -> str:
    if simulator == "arena":
        # Each cumulative chance must pass the one before, as it is written.
        reached = np.array([float(_number(total)) for total in np.cumsum(masses) / masses.sum()])
        points = np.column_stack([reached, values])[np.diff(reached, prepend=0) > 0]
        return _call("DISC", *points.ravel())
    lists = (", ".join(map(_number, numbers)) for numbers in (values, masses))
    return "random.choices([{}], [{}])[0]".format(*lists)


def _arena_histogram(histogram: Histogram) -> str:
    """Arena's values and probabilities must both rise, so an atom or a gap becomes a sliver."""
    points = np.column_stack([histogram.cumulative, histogram.edges])
    points = np.unique([[shortest(number) for number in point] for point in points], axis=0)
    heights, edges = points.T
    # The ends of the support are the last edge with nothing below and the first with nothing above.
    kept = slice(max(np.sum(heights <= 0) - 1, 0), np.sum(heights < 1) + 1)
    heights = heights[kept]
    edges = edges[kept]
    sliver = 1e-10 * np.abs(edges).max()
    for axis, step in ((heights, 1e-10), (edges, sliver)):
        ramp = step * np.arange(len(axis))
        axis[:] = np.maximum.accumulate(axis - ramp) + ramp
    return _call("CONT", *np.column_stack([heights / heights[-1], edges]).ravel())
