"""Fit each kind of pair copula to many pairs at once, on the host, by the likelihood of ranks.

Every kind has a ``strength``: the inverse tanh of the correlation with about its Kendall's τ. The
Student pair also has a ``heaviness``, which is 1 over its degrees of freedom.

An estimate has a pseudo-value for each row. Their mean is the estimate, and their weighted mean is
the estimate from the weighted likelihood, to first order. So a draw costs one dot product.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxinput.dependence import pair_families
from jaxinput.dependence.pair_families import from_depth, to_depth
from jaxinput.numerics.arrays import AnyArray

STRONGEST = 7.0
HEAVIEST = 0.5

_STEP = 1e-3
_SHIFT = 1e-5  # of finite differences: in the parameters, and in the scores
_WEAKEST = 2 * _STEP
_LIGHTEST = 0.01
_MOST_STEPS = 12
# A row's information is about 1 for each parameter. These keep a flat likelihood in bounds.
_LEAST_BENDS = (0.3, 0.1)

RULED_OUT = -1e30
"""A gain that no weights can make the best."""


class PairKind(NamedTuple):
    """A family and its rotation. A negative strength mirrors the first input as well."""

    family: str
    rotation: int = 0

    @property
    def is_elliptical(self) -> bool:
        return self.family in ("gaussian", "student")


KINDS = (
    PairKind("gaussian"),
    PairKind("student"),
    PairKind("clayton"),
    PairKind("clayton", 180),
    PairKind("gumbel"),
    PairKind("gumbel", 180),
    PairKind("frank"),
)


class PairFits(NamedTuple):
    """Each array has an entry for each pair, or else a pseudo-value for each pair and row."""

    strength: np.ndarray
    heaviness: np.ndarray
    log_likelihood: np.ndarray


def parameter_of(family: str, strength: AnyArray) -> AnyArray:
    """The family's own parameter, for a strength that is not negative."""
    xp = strength.__array_namespace__()
    rest = xp.arctan(xp.exp(-strength)) * (4 / np.pi)
    tau = 1 - rest
    if family in ("gaussian", "student"):
        return xp.tanh(strength)
    numerators = {"clayton": 2 * tau, "gumbel": 1, "frank": tau * (9 - tau * (8 - 3 * tau))}
    return numerators[family] / rest


def fit_pairs(kind: PairKind, scores: np.ndarray, tolerance: float = 0.02) -> PairFits:
    """Fit (2, pairs, rows) normal scores, by Newton's method until a step is this small."""
    correlation = (scores[0] * scores[1]).sum(axis=-1) / (scores[0] ** 2).sum(axis=-1)
    signs = np.where(correlation < 0, -1, 1)
    points = _points(kind, scores * _mirrors(kind, signs))
    strength = np.maximum(np.arctanh(np.minimum(abs(correlation), np.tanh(STRONGEST))), _WEAKEST)
    heaviness = np.full(len(signs), 0.1)
    log_likelihood = np.zeros(len(signs))
    left = np.arange(len(signs))
    for _ in range(_MOST_STEPS):
        old = strength[left]
        heavy = heaviness[left]
        centre, slope, lean, bend, cross, curve = (
            part.mean(axis=-1) for part in _derivatives(kind, points[:, left], old, heavy)
        )
        bend, curve = _floored(bend, cross, curve)
        wanted = np.clip((lean - cross * slope / bend) / curve, -0.2, 0.2)
        rise = np.clip(heavy + wanted, _LIGHTEST, HEAVIEST - _STEP) - heavy
        wanted = np.clip((slope - cross * rise) / bend, -0.5, 0.5)
        step = np.clip(old + wanted, _WEAKEST, STRONGEST) - old
        strength[left] = old + step
        heaviness[left] = heavy + rise
        is_moving = np.maximum(abs(step), abs(rise)) > tolerance
        log_likelihood[left] = centre + ~is_moving * (slope * step + lean * rise) / 2
        if not len(left := left[is_moving]):
            break
    return PairFits(signs * strength, heaviness, log_likelihood * scores.shape[-1])


def pseudo_values(kind: PairKind, scores: np.ndarray, fits: PairFits) -> PairFits:
    mirrors = _mirrors(kind, np.sign(fits.strength))
    strength = abs(fits.strength)

    def terms(moved: np.ndarray) -> np.ndarray:
        return np.stack(
            _derivatives(kind, _points(kind, moved * mirrors), strength, fits.heaviness)
        )

    at_fit = terms(scores)
    effects = at_fit[:3].copy()
    for column, shift in zip(scores, _SHIFT * np.eye(2)[..., None, None], strict=True):
        effects += through_ranks(column, (terms(scores + shift)[:3] - at_fit[:3]) / _SHIFT)
    slope, lean = effects[1:] - effects[1:].mean(axis=-1, keepdims=True)
    bend, cross, curve = at_fit[3:].mean(axis=-1, keepdims=True)
    bend, curve = _floored(bend, cross, curve)
    rise = (lean - cross * slope / bend) / curve
    step = np.sign(fits.strength)[:, None] * (slope - cross * rise) / bend
    rows = scores.shape[-1]
    return PairFits(
        fits.strength[:, None] + step, fits.heaviness[:, None] + rise, rows * effects[0]
    )


def conditionals(kind: PairKind, scores: np.ndarray, fits: PairFits) -> np.ndarray:
    """The scores of each input given the other."""
    mirrors = _mirrors(kind, np.sign(fits.strength))
    points = _points(kind, scores * mirrors)
    conditional = _function(kind, "conditional", abs(fits.strength), fits.heaviness)
    given = conditional(points, points[::-1])
    return mirrors * (given if kind.is_elliptical else from_depth(given))


def _mirrors(kind: PairKind, signs: np.ndarray) -> np.ndarray:
    return np.stack([signs, np.ones_like(signs)])[..., None] * (-1 if kind.rotation else 1)


def _points(kind: PairKind, scores: np.ndarray) -> np.ndarray:
    return scores if kind.is_elliptical else to_depth(scores)


def _function(
    kind: PairKind, operation: str, strength: np.ndarray, heaviness: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    function = getattr(getattr(pair_families, kind.family.upper()), operation)
    degrees = [1 / heaviness[..., None]] if kind.family == "student" else []
    parameter = parameter_of(kind.family, strength)[..., None]
    return lambda first, second: function(first, second, parameter, *degrees)


def _derivatives(
    kind: PairKind, points: np.ndarray, strength: np.ndarray, heaviness: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each row's log density, its first derivatives, and its second derivatives negated.

    In order: the value; by strength, by heaviness; twice by strength, by both, twice by heaviness.
    """
    steps = _STEP * np.array([[-1], [0], [1]])
    log_density = _function(kind, "log_density", (strength + steps)[:, None], heaviness + steps)
    grid = log_density(*points[:, None, None])
    less, centre, more = grid[:, grid.shape[1] // 2]
    slope = (more - less) / (2 * _STEP)
    bend = (2 * centre - more - less) / _STEP**2
    if kind.family != "student":
        nothing = np.zeros_like(centre)
        return centre, slope, nothing, bend, nothing, nothing
    lighter, _, heavier = grid[1]
    cross = (grid[0, 2] + grid[2, 0] - grid[0, 0] - grid[2, 2]) / (2 * _STEP) ** 2
    curve = (2 * centre - heavier - lighter) / _STEP**2
    return centre, slope, (heavier - lighter) / (2 * _STEP), bend, cross, curve


def _floored(bend: np.ndarray, cross: np.ndarray, curve: np.ndarray) -> tuple[np.ndarray, ...]:
    """The curvature in strength, and that in heaviness while the strength follows it."""
    bend = np.maximum(bend, _LEAST_BENDS[0])
    return bend, np.maximum(curve - cross**2 / bend, _LEAST_BENDS[1])


def rank_scores(values: np.ndarray) -> np.ndarray:
    """The normal scores of rank / (rows + 1), along the last axis."""
    rows = values.shape[-1]
    grid = ndtri(np.arange(1, rows + 1) / (rows + 1))
    scores = np.empty(values.shape)
    np.put_along_axis(scores, np.argsort(values, axis=-1), grid, axis=-1)
    return scores


def through_ranks(scores: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """What a row adds to a mean by way of the ranks: more weight on it lifts every row above it.

    ``slopes`` are those of the mean's terms in the normal ``scores``. This is the correction of
    Genest, Ghoudi and Rivest, without which the marginals would count as known.
    """
    order = np.broadcast_to(np.argsort(scores, axis=-1), slopes.shape)
    ordered = np.take_along_axis(slopes * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2), order, -1)
    above = (ordered / 2 - np.cumsum(ordered, axis=-1)) / scores.shape[-1]
    added = np.empty(slopes.shape)
    np.put_along_axis(added, order, above - above.mean(axis=-1, keepdims=True), axis=-1)
    return added
