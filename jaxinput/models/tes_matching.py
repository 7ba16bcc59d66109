"""Find the TES process that gives a marginal its autocorrelations.

For several lags the steps' density is level on each of some equal cells, as in Jelenković and
Melamed's fitting of TES.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxinput.dependence.tes import Tes
from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.empirical import Histogram
from jaxinput.marginals.wrappers import as_marginal
from jaxinput.models.input_model import InputModel, check_matchable
from jaxinput.models.staircases import Staircase, tabulate
from jaxinput.notes import caution
from jaxinput.numerics.arrays import Numbers, chance, host_floats, is_traced, to_device
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.jax_modes import lenient

_CIRCLE_CELLS = 2**17
# A narrower walk would be finer than the cells, and take a billion rows to go round.
_LEAST_WIDTH = 1e-4
# The widths that are tried for a given innovation, in units of its spread.
_WIDTHS = np.geomspace(_LEAST_WIDTH, 10, 400)
_MOST_LAGS = 50
# A miss at any lag is noted above the first of these, and refused above the second.
_NOTED_MISS = 1e-3
_REFUSED_MISS = 0.02

_DENSITY_CELLS = 256
_MIDDLES = np.fft.fftfreq(_DENSITY_CELLS)
_DRIFTS = np.linspace(0, 0.5, 9)
_SPREADS = (0.15, 0.03)
_SOLVED_MISS = 1e-5


@lenient
def tes(
    marginal: Any,
    autocorrelation: Numbers,
    measure: str = "pearson",
    *,
    stitching: float = 0.5,
    innovation: Any = None,
) -> InputModel:
    """Build one input's time series as a TES process, a random walk round the unit circle.

    It searches for the steps that give the autocorrelations. For a list, the steps get a density
    that is level on each of 256 cells, by least squares. TES cannot make every list, and the search
    is local, so ``arta`` is the usual choice for several lags. Unless the stitching is 0.5, odd and
    even rows of TES⁻ can differ in their autocorrelations, and their average is matched.

    Args:
        marginal: A marginal, or a frozen SciPy distribution.
        autocorrelation: That of each row with the next, which gives TES⁺, or TES⁻ if it is
            negative. Or a list for up to 50 lags from 1. Later lags follow.
        measure: ``"pearson"`` or ``"spearman"``.
        stitching: Between 0 and 1. At 0.5 the series rises as it falls; at 1 it is not stitched,
            and can jump between its highest values and its lowest.
        innovation: For one autocorrelation, the steps' distribution, which is multiplied by the
            least width that serves. By default it is uniform about 0. One that is not centred on 0
            drifts round the circle, which makes a cycle.

    Returns:
        The model. If a lag is missed by more than 0.001, a note gives the values reached.

    Raises:
        InputError: If the autocorrelation is out of reach, or a lag is missed by more than 0.02.

    Example:
        >>> model = ji.tes(ji.marginals.Uniform(0, 1), 0.375, stitching=1)
        >>> round(float(model.dependence.width), 3)
        0.5
    """
    check_choice("measure", measure, ("pearson", "spearman"))
    independent = InputModel([marginal])
    if is_traced((independent, autocorrelation, stitching, innovation)):
        raise InputError("A TES series is matched on the host, not under jit, vmap or grad.")
    check_matchable(independent)
    target = np.atleast_1d(host_floats("The autocorrelation", autocorrelation))
    if target.ndim > 1 or not 1 <= len(target) <= _MOST_LAGS:
        raise InputError(f"Give one autocorrelation, or a list for up to {_MOST_LAGS} lags from 1.")
    if len(target) > 1 and innovation is not None:
        raise InputError(
            "An innovation's scale can match only lag 1. Give one autocorrelation, or leave the "
            "innovation to be found."
        )
    stitching = float(chance("The stitching", stitching))
    (steps,), beyond_grid = tabulate(independent.stack, with_variance=measure == "pearson")
    if not np.isfinite(beyond_grid[0]):
        raise InputError(
            'The variance is infinite, so there is no Pearson correlation. Use "spearman", or '
            "truncate the distribution."
        )
    if not steps.levels[-1]:
        raise InputError("A constant has no autocorrelation. Give a marginal that varies.")
    steps = steps.mid_ranks() if measure == "spearman" else steps
    spectra = {
        alternating: _spectrum(steps, stitching, alternating) for alternating in (True, False)
    }
    if len(target) > 1:
        return _by_density(independent, spectra, target, stitching)
    innovation = None if innovation is None else as_marginal(innovation)
    dependence = _by_width(spectra, float(target[0]), measure, stitching, innovation)
    return InputModel(independent.stack, dependence)


def _by_width(
    spectra: dict[bool, np.ndarray], target: float, measure: str, stitching: float, innovation: Any
) -> Tes:
    """The narrowest walk with this lag-1 autocorrelation."""
    from scipy.optimize import brentq

    steps = None
    widths = np.array([_LEAST_WIDTH, 1])
    if innovation is not None:
        (steps,), _ = tabulate(Stack.of([innovation]), with_variance=False)
        if not steps.levels[-1]:
            raise InputError("A constant innovation leaves nothing random. Give one that varies.")
        sizes = np.abs(steps.values[steps.values != 0])
        spread = np.exp(np.average(np.log(sizes), weights=steps.masses[steps.values != 0]))
        widths = _WIDTHS / spread
    curves = {alternating: _lag_one(shares[1], steps) for alternating, shares in spectra.items()}
    least, greatest = (curves[alternating](widths[0]) for alternating in (True, False))
    if not least < target < greatest:
        raise InputError(
            f"A TES series cannot have a {measure.title()} autocorrelation of {target:.6g}: with "
            f"this marginal the attainable range is {least:.4g} to {greatest:.4g}. Ask for a value "
            "within it, or change the marginal."
        )

    def excess(width: float) -> float:
        return (curves[target < 0](width) - target) * (-1 if target < 0 else 1) - 1e-9

    wide = next((at for at, width in enumerate(widths) if excess(width) < 0), None)
    if wide is None:
        raise InputError(
            f"No multiple of this innovation brings the autocorrelation as near 0 as {target:g}. "
            "Use one with less of its mass close to 0."
        )
    is_independent = innovation is None and abs(target) <= 1e-9
    width: Any = 1.0 if is_independent else brentq(excess, widths[wide - 1], widths[wide])
    return Tes(width, stitching, target < 0, innovation)


def _by_density(
    independent: InputModel, spectra: dict[bool, np.ndarray], target: np.ndarray, stitching: float
) -> InputModel:
    """The series from the first search that meets the autocorrelations, or else from the best."""
    folded = {alternating: _folded(shares, len(target)) for alternating, shares in spectra.items()}
    attempts = []
    falls = bool(target[0] < 0)
    # Each start is a bump of steps about a drift, since a drift round the circle makes a cycle.
    for spread, drift, alternating in itertools.product(_SPREADS, _DRIFTS, (falls, not falls)):
        start = np.exp((np.cos(2 * np.pi * (_MIDDLES - drift)) - 1) / (2 * np.pi * spread) ** 2)
        masses, reached = _least_squares(folded[alternating], target, start)
        miss = np.abs(reached - target).max()
        attempts.append((miss, reached.round(4).tolist(), masses, alternating))
        if miss < _SOLVED_MISS:
            break
    miss, reached, masses, alternating = min(attempts, key=lambda attempt: attempt[0])

    text = f"No TES series was found with these autocorrelations. The nearest has {reached}"
    if miss > _REFUSED_MISS:
        raise InputError(f"{text}. Ask for those, change the stitching, or use arta.")
    notes = []
    if miss > _NOTED_MISS:
        notes.append(caution("tes-nearest", f"{text}, and is used.", autocorrelations=reached))
    edges = (np.arange(_DENSITY_CELLS + 1) - 0.5) / _DENSITY_CELLS - 0.5
    cumulative = np.append(0, np.cumsum(np.fft.fftshift(masses)))
    innovation = Histogram(to_device(edges), to_device(cumulative / cumulative[-1]))
    return InputModel(independent.stack, Tes(1.0, stitching, alternating, innovation), notes=notes)


def _spectrum(steps: Staircase, stitching: float, alternating: bool) -> np.ndarray:
    """Each harmonic's share of the variance at even lags and at odd ones, over all rows."""
    now = np.fft.rfft(_round_the_circle(steps, stitching, reflected=False))
    then = np.fft.rfft(_round_the_circle(steps, stitching, reflected=alternating))
    products = [np.abs(now) ** 2 + np.abs(then) ** 2, 2 * (now * then.conj()).real]
    return np.array(products) / (_CIRCLE_CELLS**2 * steps.variance)


def _lag_one(shares: np.ndarray, steps: Staircase | None) -> Callable[[float], float]:
    """The lag-1 autocorrelation as a function of the width, for these steps or for uniform ones."""
    if steps is None:
        # A uniform step damps each harmonic of the circle by a sinc.
        return lambda width: float(shares @ np.sinc(width * np.arange(len(shares))))
    by_step = np.fft.irfft(shares) * _CIRCLE_CELLS / 2
    places = np.arange(_CIRCLE_CELLS) / _CIRCLE_CELLS
    return lambda width: float(steps.masses @ np.interp(width * steps.values % 1, places, by_step))


def _round_the_circle(steps: Staircase, stitching: float, reflected: bool) -> np.ndarray:
    """The centred value's mean over each cell, which unlike a point in it holds a tail's weight."""
    knots = np.concatenate([[0], ndtr(steps.cuts), [1]])
    areas = np.append(0, np.cumsum(steps.masses * steps.centred))
    if reflected:
        knots = 1 - knots[::-1]
        areas = -areas[::-1]
    edges = np.linspace(0, 1, _CIRCLE_CELLS + 1)
    rising = stitching * np.interp(edges, stitching * knots, areas)
    falling = (1 - stitching) * np.interp(1 - edges, (1 - stitching) * knots, areas)
    return np.diff(rising - falling) * _CIRCLE_CELLS


def _folded(shares: np.ndarray, lags: int) -> np.ndarray:
    """Harmonics a multiple of the cells apart differ only by a sinc, so they are summed."""
    harmonics = np.arange(shares.shape[1])
    damping = np.sinc(harmonics / _DENSITY_CELLS)
    cells = harmonics % _DENSITY_CELLS
    return np.array([np.bincount(cells, shares[k % 2] * damping**k) for k in range(1, lags + 1)])


def _least_squares(
    folded: np.ndarray, target: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The masses, and their autocorrelations. Lag k takes the step's transform to the power k."""
    from scipy.optimize import minimize

    lags = np.arange(1, len(target) + 1)[:, None]

    def autocorrelations(masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        transform = np.fft.fft(masses)
        terms = folded * transform ** (lags - 1)
        return (terms * transform).real.sum(axis=1), lags * terms

    def error(weights: np.ndarray) -> tuple[float, np.ndarray]:
        reached, slopes = autocorrelations(masses := weights / weights.sum())
        slope = np.fft.fft(((reached - target)[:, None] * slopes).sum(axis=0)).real
        return ((reached - target) ** 2).sum() / 2, (slope - slope @ masses) / weights.sum()

    options = {"ftol": 1e-13, "gtol": 1e-10, "maxiter": 300}
    bounds = [(1e-12, None)] * _DENSITY_CELLS
    weights = minimize(error, start, jac=True, bounds=bounds, options=options).x
    return weights / weights.sum(), autocorrelations(weights / weights.sum())[0]
