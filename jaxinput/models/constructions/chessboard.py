"""Ghosh and Henderson's chessboard copula, whose density is level on each cell of a grid."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import ndtri

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError, check_count
from jaxinput.models.constructions.targets import (
    checked_target,
    pick,
    shortfall,
    with_independence,
)
from jaxinput.models.input_model import InputModel
from jaxinput.models.matching import correlated
from jaxinput.models.specification import Marginals
from jaxinput.notes import info
from jaxinput.numerics.arrays import Numbers, to_device
from jaxinput.numerics.grid_mixture import MOST_CELLS, lightest_mixture
from jaxinput.numerics.normal import score_between
from jaxinput.numerics.staircase import Staircase, overlay
from jaxinput.numerics.streams import open_uniform

_SIDES = (4, 6, 8, 12, 16, 24, 32)
_ANY_CELL = -1


class Chessboard(Dependence):
    """A mixture of uniform distributions on cells. An index of −1 stands for a whole side."""

    cells: Int[Array, "inputs parts"]
    probabilities: Float[Array, " parts"]
    side: Int[Array, ""]

    @property
    def dimension(self) -> int:
        return self.cells.shape[-2]

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        part_key, place_key = jax.random.split(key)
        cells = self.cells[:, pick(part_key, self.probabilities, horizon * replications)]
        before, after = jnp.where(cells == _ANY_CELL, 0, jnp.stack([cells, self.side - 1 - cells]))
        place = open_uniform(place_key, cells.shape)
        scores = score_between(before + place, after + (1 - place))
        return scores.reshape(self.dimension, horizon, replications)


def chessboard(
    marginals: Marginals, matrix: Numbers, measure: str = "pearson", *, cells: int | None = None
) -> InputModel:
    """The model with these marginals and exactly these correlations, by a chessboard copula.

    It reaches matrices that :func:`jaxinput.norta` cannot. Of the copulas that do, it is one that
    leaves the most probability to independence.

    Args:
        marginals: A list, or a dict by name, of marginals or frozen SciPy distributions.
        matrix: The correlations wanted, in the marginals' order.
        measure: ``"pearson"`` or ``"spearman"``.
        cells: The cells a side. By default the first of 4, 6, 8, 12, … 32 that is enough.

    >>> import jaxinput as ji
    >>> matrix = [[1, -0.4, 0.2], [-0.4, 1, 0.8], [0.2, 0.8, 1]]
    >>> int(chessboard([ji.marginals.Uniform()] * 3, matrix).dependence.side)
    12
    """
    free = InputModel(marginals)
    target, matcher, notes = checked_target(free, matrix, measure)
    if not (linked := correlated(target)).any():
        return free
    staircases = [steps for steps, kept in zip(matcher.staircases, linked, strict=True) if kept]
    sides, reach = _sides(len(staircases), cells), 0
    wanted = target[np.ix_(linked, linked)]
    for side in sides:
        means = np.array([_cell_means(steps, side) for steps in staircases])
        if (reach := _definite_reach(means, wanted)) < 1:
            continue
        mixture = lightest_mixture(np.einsum("ia,jb->ijab", means, means), wanted)
        reach = mixture.reach
        if mixture.is_enough:
            parts, probabilities = with_independence(*mixture[:2], linked, _ANY_CELL)
            notes.append(
                info(
                    "chessboard",
                    f"The chessboard has {side} cells a side. {probabilities[0]:.1%} of rows have "
                    f"independent inputs, and the rest fall in {len(mixture.masses):,} of its "
                    "cells.",
                )
            )
            dependence = Chessboard(*map(to_device, (parts, probabilities, side)))
            return InputModel(free.stack, dependence, names=free.names, notes=notes)
    raise InputError(
        f"A chessboard with {sides[-1]} cells a side {shortfall(reach)}. "
        f"{'Use more cells, or move' if cells else 'Move'} them towards 0."
    )


def _sides(inputs: int, cells: int | None) -> list[int]:
    wanted = _SIDES if cells is None else [check_count("cells", cells, minimum=2)]
    sides = [side for side in wanted if side <= _SIDES[-1] and side**inputs <= MOST_CELLS]
    if not sides:
        raise InputError(
            f"A chessboard of {inputs} correlated inputs with {wanted[0]:,} cells a side is too "
            f"large: the limits are {_SIDES[-1]} a side and {MOST_CELLS:,} in all. Use fewer, or "
            "let norta repair the matrix."
        )
    return sides


def _definite_reach(means: np.ndarray, target: np.ndarray) -> float:
    """The cell means vary less than the values, yet need a valid matrix of the same covariances."""
    spreads = np.maximum(means.std(axis=1), 1e-9)
    between = (target - np.eye(len(target))) / np.outer(spreads, spreads)
    return -(1 + 1e-9) / np.linalg.eigvalsh(between)[0]


def _cell_means(steps: Staircase, side: int) -> np.ndarray:
    """The standardised mean within each of ``side`` equally likely stretches of a marginal."""
    masses, step, cell = overlay(steps.cuts, ndtri(np.arange(1, side) / side))
    return side * np.bincount(cell, masses * steps.centred[step]) / np.sqrt(steps.variance)
