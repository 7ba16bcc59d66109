"""Find the conditional rank correlations on a vine that give a matrix of plain ones.

A pair's correlation rises with that of its own edge, and otherwise depends only on earlier trees.
So the trees are matched in turn, and all edges of one at once, on a fixed set of Sobol points.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from jaxinput.dependence.base import Dependence
from jaxinput.dependence.gaussian import checked_correlation
from jaxinput.dependence.vine_wiring import Wiring, named_structure
from jaxinput.errors import InputError
from jaxinput.models.specification import check_size, in_order
from jaxinput.notes import Note, info
from jaxinput.numerics.arrays import Numbers, is_traced, to_device
from jaxinput.numerics.normal import normal_cdf

Build = Callable[[Wiring, np.ndarray], Dependence]

_MOST_INPUTS = 10
_LOG_POINTS = 16
# The miss at which a search stops, and the one beyond which a target is out of reach.
_SETTLED = 1e-4
_REACHED = 2e-4
_MOST_STEPS = 12


def match_vine(
    matrix: Numbers, vine: str | Iterable[Any], names: tuple[str, ...], build: Build, limit: float
) -> tuple[Dependence, Note]:
    """The vine that ``build`` makes of correlations within ±``limit``, and a note on its error."""
    target = _checked_target(matrix, names)
    structure = named_structure(vine, names)
    if len(structure.edges) < len(names) * (len(names) - 1) // 2:
        raise InputError("To match a matrix, a vine needs all its trees: an edge for every pair.")
    wiring = Wiring.of(structure)
    noise = _sobol_noise(len(names), seed=0)
    first, second, trees = np.array([(*edge[:2], len(edge.given)) for edge in structure.edges]).T
    wanted = target[first, second]
    found = np.where(trees == 0, wanted, 0)
    for tree in range(1, len(names) - 1):
        edges = np.flatnonzero(trees == tree)

        def misses(tried: np.ndarray, edges: np.ndarray = edges) -> np.ndarray:
            found[edges] = tried
            return (_spearman(build(wiring, found), noise)[first, second] - wanted)[edges]

        ends = np.outer([-limit, limit], np.ones(len(edges)))
        under, over = heights = np.array([misses(end) for end in ends])
        if (short := np.maximum(under, -over)).max() > _REACHED:
            at = edges[worst := short.argmax()]
            low, high = wanted[at] + heights[:, worst]
            raise InputError(
                f"Given the earlier trees, this vine can give {names[second[at]]!r} and "
                f"{names[first[at]]!r} a rank correlation from {low:.3f} to {high:.3f}, and not "
                f"{wanted[at]:g}. Try another vine or kind of pair, or a chessboard."
            )
        found[edges] = _roots(misses, ends, heights)
    dependence = build(wiring, found)
    error = np.abs(_spearman(dependence, _sobol_noise(len(names), seed=1)) - target).max()
    return dependence, info(
        "vine-matched",
        f"The vine was matched numerically. On {2**_LOG_POINTS:,} fresh Sobol points, its rank "
        f"correlations miss those asked for by up to {error:.1g}.",
        error=error,
    )


def _checked_target(matrix: Numbers, names: tuple[str, ...]) -> np.ndarray:
    if is_traced(matrix):
        raise InputError("A vine is matched on the host, not under jit, vmap or grad.")
    if np.ndim(np.array(matrix, dtype=object)) != 2:
        raise InputError("Give a dict of correlations by edge, or a matrix of rank correlations.")
    target = checked_correlation(in_order(matrix, names))
    check_size("correlation matrix", target, names)
    if len(names) > _MOST_INPUTS:
        raise InputError(
            f"A vine is matched for up to {_MOST_INPUTS} inputs, and there are {len(names):,}. "
            'Use norta with the measure "spearman".'
        )
    if np.linalg.eigvalsh(target)[0] < 1e-10:
        raise InputError(
            "A vine needs a positive definite matrix. Move its largest entries towards 0, or let "
            "norta repair it."
        )
    return target


def _roots(
    misses: Callable[[np.ndarray], np.ndarray], ends: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """Anderson and Björck's false position, on many brackets at once."""
    (kept, tried) = ends
    (kept_miss, miss) = heights
    # A target that is a shade beyond an end gets that end.
    kept_miss = np.minimum(kept_miss, -1e-9)
    miss = np.maximum(miss, 1e-9)
    for _ in range(_MOST_STEPS):
        if not (moving := np.abs(miss) >= _SETTLED).any():
            break
        with np.errstate(all="ignore"):
            secant = tried + (kept - tried) * miss / (miss - kept_miss)
            following = np.where(moving, np.clip(secant, *ends), tried)
            new_miss = np.where(moving, misses(following), miss)
            damping = 1 - new_miss / miss
            crossed = new_miss * miss < 0
        kept = np.where(crossed, tried, kept)
        kept_miss = np.where(crossed, miss, kept_miss * np.where(damping > 0, damping, 0.5))
        tried = following
        miss = new_miss
    return tried


def _sobol_noise(inputs: int, seed: int) -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(inputs, seed=seed).random_base2(_LOG_POINTS)  # pyright: ignore
    return to_device(ndtri(points.T + 2.0**-31))


def _spearman(dependence: Dependence, noise: Array) -> np.ndarray:
    return np.corrcoef(np.asarray(_uniforms(dependence, noise), dtype=float))


@jax.jit
def _uniforms(dependence: Dependence, noise: Array) -> Array:
    return normal_cdf(dependence.from_noise(noise))
