"""A marginal as an expression to paste into a simulation package."""

import math
from collections.abc import Callable

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.discrete import Discrete
from jaxinput.marginals.export import (
    distinct_levels,
    family_name,
    parameters_of,
    shortest,
    unshifted,
)
from jaxinput.marginals.histogram import Histogram
from jaxinput.marginals.wrappers import as_marginal
from jaxinput.runtime.settings import lenient
from jaxinput.runtime.text import listing

Writers = dict[str, Callable[..., str]]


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


def _with_pert(writers: Writers) -> Writers:
    def pert(low: float, mode: float, high: float) -> str:
        share = (mode - low) / (high - low)
        return writers["Beta"](1 + 4 * share, 5 - 4 * share, low, high)

    return writers | {"Pert": pert}


# Only what each package's documentation settles. Each writer takes a family's fields, in order.
_SIMULATORS: dict[str, Writers] = {
    "arena": _with_pert(
        {
            "Normal": lambda *fields: _call("NORM", *fields),
            "Lognormal": _arena_lognormal,
            "Exponential": lambda scale: _call("EXPO", scale),
            "Gamma": lambda shape, scale: _call("GAMM", scale, shape),
            "Weibull": lambda shape, scale: _call("WEIB", scale, shape),
            "Beta": lambda a, b, low, high: _stretched(_call("BETA", a, b), low, high),
            "Uniform": lambda *fields: _call("UNIF", *fields),
            "Triangular": lambda *fields: _call("TRIA", *fields),
            "Poisson": lambda rate: _call("POIS", rate),
        }
    ),
    "promodel": _with_pert(
        {
            "Normal": lambda *fields: _call("N", *fields),
            "Exponential": lambda scale: _call("E", scale),
            "Gamma": lambda *fields: _call("G", *fields),
            "Weibull": lambda *fields: _call("W", *fields),
            "Beta": lambda *fields: _call("B", *fields),
            "Uniform": lambda low, high: _call("U", (low + high) / 2, (high - low) / 2),
            "Triangular": lambda *fields: _call("T", *fields),
            "Binomial": lambda *fields: _call("BI", *fields),
            "Poisson": lambda rate: _call("P", rate),
        }
    ),
    "simpy": _with_pert(
        {
            "Normal": lambda *fields: _call("random.normalvariate", *fields),
            "Lognormal": lambda *fields: _call("random.lognormvariate", *fields),
            "Exponential": lambda scale: _call("random.expovariate", 1 / scale),
            "Gamma": lambda *fields: _call("random.gammavariate", *fields),
            "Weibull": lambda shape, scale: _call("random.weibullvariate", scale, shape),
            "Beta": lambda a, b, low, high: _stretched(
                _call("random.betavariate", a, b), low, high
            ),
            "Uniform": lambda *fields: _call("random.uniform", *fields),
            "Triangular": lambda low, mode, high: _call("random.triangular", low, high, mode),
            "DiscreteUniform": lambda *fields: _call("random.randint", *fields),
        }
    ),
}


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
    (base, shift) = unshifted(as_marginal(marginal))
    writers = _SIMULATORS[simulator]
    if family_name(base) in writers:
        text = writers[family_name(base)](*parameters_of(base))
    elif isinstance(base, Discrete) and simulator != "promodel":
        text = _table(simulator, *distinct_levels(base))
    elif isinstance(base, Histogram) and simulator == "arena":
        text = _arena_histogram(base)
    else:
        raise InputError(
            f"There is no {simulator} expression for {type(base).__name__}, only for "
            f"{listing(writers, most=len(writers))}. Write a sample to a file instead."
        )
    return f"{_number(shift)} + {text}" if shift else text


def _table(simulator: str, values: np.ndarray, masses: np.ndarray) -> str:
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
