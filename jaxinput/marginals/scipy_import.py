"""SciPy's distributions as marginals: our own family where we have it, and otherwise a table."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.special import ndtr

from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.bounded import Beta, Triangular, Uniform
from jaxinput.marginals.counts import (
    Bernoulli,
    Binomial,
    DiscreteUniform,
    Geometric,
    NegativeBinomial,
    Poisson,
)
from jaxinput.marginals.empirical import Discrete
from jaxinput.marginals.johnson import Johnson
from jaxinput.marginals.positive import Exponential, Gamma, LogLogistic, Lognormal, Lomax, Weibull
from jaxinput.marginals.quantile_defined import Tabulated, linked
from jaxinput.marginals.unbounded import Gumbel, Logistic, Normal, Student
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.interpolation import score_grid

_MOST_LEVELS = 1_000_000
_NODES_A_UNIT = (64, 512)
# A table is checked this far out. Beyond, many of SciPy's own quantiles have lost their digits.
_CHECKED_SCORE = 5
_ERROR_BOUND = 1e-6


class Equivalent(NamedTuple):
    """One of our families, with the shift or the truncation that makes it SciPy's."""

    base: Marginal
    shift: float = 0.0
    bounds: tuple[float, float] | None = None


def _student(df: float, loc: float, scale: float) -> Marginal:
    return Normal(loc, scale) if df == math.inf else Student(df, loc, scale)


# Each takes SciPy's shapes, then its loc and, if it is continuous, its scale.
_FAMILIES: dict[str, Callable[..., Marginal | Equivalent]] = {
    "norm": Normal,
    "logistic": Logistic,
    "gumbel_r": Gumbel,
    "t": _student,
    "cauchy": lambda loc, scale: Student(1, loc, scale),
    "expon": lambda loc, scale: Equivalent(Exponential(scale), loc),
    "gamma": lambda a, loc, scale: Equivalent(Gamma(a, scale), loc),
    "erlang": lambda a, loc, scale: Equivalent(Gamma(a, scale), loc),
    "chi2": lambda df, loc, scale: Equivalent(Gamma(df / 2, 2 * scale), loc),
    "weibull_min": lambda c, loc, scale: Equivalent(Weibull(c, scale), loc),
    "rayleigh": lambda loc, scale: Equivalent(Weibull(2, math.sqrt(2) * scale), loc),
    "lognorm": lambda s, loc, scale: Equivalent(Lognormal(math.log(scale), s), loc),
    "fisk": lambda c, loc, scale: Equivalent(LogLogistic(c, scale), loc),
    "lomax": lambda c, loc, scale: Equivalent(Lomax(c, scale), loc),
    "pareto": lambda b, loc, scale: Equivalent(Lomax(b, scale), loc + scale),
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "triang": lambda c, loc, scale: Triangular(loc, loc + c * scale, loc + scale),
    "beta": lambda a, b, loc, scale: Beta(a, b, loc, loc + scale),
    "johnsonsb": lambda *parameters: Johnson("SB", *parameters),
    "johnsonsu": lambda *parameters: Johnson("SU", *parameters),
    "truncnorm": lambda a, b, loc, scale: Equivalent(
        Normal(loc, scale), bounds=(loc + a * scale, loc + b * scale)
    ),
    "bernoulli": lambda p, loc: Equivalent(Bernoulli(p), loc),
    "binom": lambda n, p, loc: Equivalent(Binomial(n, p), loc),
    "poisson": lambda mu, loc: Equivalent(Poisson(mu), loc),
    "geom": lambda p, loc: Equivalent(Geometric(p), loc + 1),
    "nbinom": lambda n, p, loc: Equivalent(NegativeBinomial(n, p), loc),
    "randint": lambda low, high, loc: Equivalent(DiscreteUniform(low, high - 1), loc),
}


def from_scipy(frozen: Any) -> Marginal | Equivalent:
    family = frozen.dist
    low = frozen.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise InputError(f"SciPy's {family.name} needs valid, scalar parameters.")
    is_discrete = isinstance(family, scipy.stats.rv_discrete)
    # A user's own distribution may carry any name, so its class must match too.
    if family.name not in _FAMILIES or type(family) is not type(getattr(scipy.stats, family.name)):
        return _tabulate_discrete(frozen) if is_discrete else _tabulate_continuous(frozen)
    shapes = (family.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc"] if is_discrete else [*shapes, "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return _FAMILIES[family.name](*(float(given[name]) for name in names))


def _tabulate_discrete(frozen: Any) -> Discrete:
    least, greatest = frozen.support()
    if hasattr(frozen.dist, "xk"):
        return Discrete(frozen.dist.xk + (least - frozen.dist.xk[0]), frozen.dist.pk)
    # SciPy's own search for a far quantile can exhaust memory, so widen a window instead.
    middle = frozen.median()
    reach = 16
    while reach < _MOST_LEVELS:
        values = np.arange(max(middle - reach, least), min(middle + reach, greatest) + 1)
        masses = frozen.pmf(values)
        outside = frozen.pmf([middle - reach - 1, middle + reach + 1]).sum() * reach
        if outside < 1e-15 and masses.sum() > 1 - 1e-9:
            return Discrete(values, masses)
        reach *= 2
    raise InputError(
        f"SciPy's {frozen.dist.name} spreads over more than {_MOST_LEVELS:,} values here. Use a "
        "continuous distribution, or a Discrete of the values that matter."
    )


def _tabulate_continuous(frozen: Any) -> Tabulated:
    """Tabulate the quantiles, more finely if a check between the nodes calls for it."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        link, values, slopes, error = _checked_table(frozen, _NODES_A_UNIT[0])
        if error > _ERROR_BOUND:
            link, values, slopes, error = _checked_table(frozen, _NODES_A_UNIT[1])
        moments = np.array(frozen.stats("mvsk"), dtype=float)
    if error > _ERROR_BOUND:
        warnings.warn(
            f"SciPy's {frozen.dist.name} has quantiles that are not smooth, so its table has a "
            f"relative error of up to {error:.0e} near the corners.",
            stacklevel=2,
        )
    moments[1] = moments[1] if moments[1] > 0 else np.inf  # SciPy may say NaN, or less than 0
    return Tabulated(link, to_device(values), to_device(slopes), to_device(moments))


def _checked_table(frozen: Any, nodes_a_unit: int) -> tuple[Johnson, np.ndarray, np.ndarray, float]:
    scores = score_grid(2 * nodes_a_unit)
    lower, centre, upper = frozen.ppf([0.25, 0.5, 0.75])
    low, high = frozen.support()
    link, heights = linked(_quantiles(frozen, scores), low, high, centre, upper - lower)
    usable = _rising_stretch(heights[::2])
    nodes = scores[::2]
    known = heights[::2][usable]
    if len(known) < 4 * nodes_a_unit:
        raise InputError(
            f"SciPy gives no usable quantiles for this {frozen.dist.name}. Check its parameters."
        )

    # Slopes of at most three times a neighbouring chord's keep each cubic from falling.
    chords = np.pad(np.diff(known) * nodes_a_unit, 1, mode="edge")
    slopes = CubicSpline(nodes[usable], known)(nodes[usable], 1)
    slopes = np.clip(slopes, 0, 3 * np.minimum(chords[:-1], chords[1:]))
    # Where SciPy gives out, carry on along the last whole unit of score.
    unit = nodes_a_unit
    ends = known[unit] - known[0], known[-1] - known[-1 - unit]
    padding = usable.start, len(nodes) - usable.stop
    beyond = nodes - np.clip(nodes, *nodes[usable][[0, -1]])
    slopes = np.pad(slopes, padding, constant_values=ends)
    values = np.pad(known, padding, mode="edge") + beyond * slopes

    misses = np.abs(CubicHermiteSpline(nodes, values, slopes)(scores) - heights)
    # Next to a bound other than 0, the value's own rounding shows as a miss in its height.
    checked = (np.abs(scores) <= _CHECKED_SCORE) & np.isfinite(misses)
    checked &= np.abs(heights) < 15 if np.isfinite([low, high]).any() else True
    return link, values, slopes, misses[checked].max(initial=0)


def _quantiles(frozen: Any, scores: np.ndarray) -> np.ndarray:
    """SciPy's quantiles, and NaN for any far stretch in which its search fails."""
    values = np.full(scores.shape, np.nan)
    stretches = np.sign(scores) * np.maximum(np.ceil(np.abs(scores)), 4)
    for stretch in np.unique(stretches):
        inverse = frozen.ppf if stretch < 0 else frozen.isf
        part = stretches == stretch
        try:
            values[part] = inverse(ndtr(-np.abs(scores[part])))
        except (ArithmeticError, RuntimeError, ValueError):
            continue
    return values


def _rising_stretch(heights: np.ndarray) -> slice:
    """The stretch around the median in which the heights are finite and rise."""
    middle = len(heights) // 2
    gaps = np.diff(heights)
    faults = np.flatnonzero(~(np.isfinite(gaps) & (gaps > 0)))
    first = faults[faults < middle].max(initial=-1) + 1
    return slice(first, faults[faults >= middle].min(initial=len(gaps)) + 1)
