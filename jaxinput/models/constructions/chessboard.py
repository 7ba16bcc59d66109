"""Ghosh and Henderson's chessboard copula, whose density is level on each cell of a grid."""

from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import ndtri

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError, check_count
from jaxinput.models.constructions.mixing import (
    Constraints,
    MixingProblem,
    lightest_mixture,
    pick,
    shortfall,
)
from jaxinput.models.input_model import InputModel
from jaxinput.models.specification import MOST_CHESSBOARD_CELLS, Marginals
from jaxinput.models.staircases import Staircase, overlay
from jaxinput.notes import info
from jaxinput.numerics.arrays import Numbers, to_device
from jaxinput.numerics.normal import score_between
from jaxinput.numerics.streams import open_uniform
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import listing

_SIDES = (4, 6, 8, 12, 16, 24, 32)
_ANY_CELL = -1
# With constraints, the program is solved on all cells at once.
_MOST_CONSTRAINED = 70_000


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


@lenient
def chessboard(
    marginals: Marginals,
    matrix: Numbers,
    measure: str = "pearson",
    *,
    cells: int | None = None,
    constraints: Constraints = (),
) -> InputModel:
    """Match correlations that ``norta`` cannot reach, by Ghosh and Henderson's chessboard copula.

    The copula's density is level on each cell of a grid, and a linear program finds the cells'
    probabilities. Of its many solutions, this is one that leaves the most probability to
    independence; a note gives that share. Marginals may be discrete. An input that is uncorrelated
    with all others, and that no constraint names, stays independent and counts towards no limit.

    There may be 32 cells a side and 3 million in all: 12 a side for 6 inputs, and 4 for 10. With
    constraints there may be 70,000: 4 a side for 8 inputs.

    Args:
        marginals: A list, or a dict by name, of marginals or frozen SciPy distributions.
        matrix: The correlations wanted, in the marginals' order.
        measure: ``"pearson"`` or ``"spearman"``.
        cells: The cells a side. By default the first of 4, 6, 8, 12, 16, 24 and 32 that is enough.
        constraints: A list of ``(functions, low, high)``. Each bounds the mean of a product of
            NumPy functions, one for each input in a dict by name. Indicators give the probability
            of a box, and powers a mixed moment; a threshold on a continuous input is placed to
            within 0.00005 in probability. ``("independence", low, high)`` bounds the share of rows
            left to independence. None is no bound, and equal bounds make an equation.

    Returns:
        The model.

    Raises:
        InputError: If the grid is too large, the constraints cannot all be met, or the matrix is
            out of reach. The message then bounds the share of it that can be had.

    Example:
        >>> matrix = [[1, -0.4, 0.2], [-0.4, 1, 0.8], [0.2, 0.8, 1]]
        >>> int(ji.models.chessboard([ji.marginals.Uniform()] * 3, matrix).dependence.side)
        12
        >>> pair = dict.fromkeys("ab", ji.marginals.Uniform())
        >>> both_late = ({"a": lambda x: x > 0.75, "b": lambda x: x > 0.75}, 0.15, None)
        >>> model = ji.models.chessboard(pair, [[1, 0.3], [0.3, 1]], constraints=[both_late])
    """
    edges = [np.arange(1, side) / side for side in range(2, _SIDES[-1] + 1)]
    problem = MixingProblem(marginals, matrix, measure, constraints, ndtri(np.concatenate(edges)))
    if not problem.linked.any():
        return problem.independent
    staircases = list(compress(problem.matcher.staircases, problem.linked))
    most = _MOST_CONSTRAINED if constraints else MOST_CHESSBOARD_CELLS
    sides = _sides(len(staircases), cells, most)
    reach = 0
    for side in sides:
        means = np.array([_cell_means(steps, side) for steps in staircases])
        if (reach := _definite_reach(means, problem.target)) < 1:
            continue
        if constraints:
            solution = _constrained(problem, means)
        else:
            mixture = lightest_mixture(np.einsum("ia,jb->ijab", means, means), problem.target)
            solution = mixture[:2] if mixture.is_enough else None
            reach = mixture.reach
        if solution is not None:
            parts, probabilities = problem.with_independence(*solution, _ANY_CELL)
            note = info(
                "chessboard",
                f"The chessboard has {side} cells a side. {probabilities[0]:.1%} of rows have "
                f"independent inputs, and the rest fall in {len(solution[1]):,} of its cells.",
            )
            return problem.model(Chessboard(*map(to_device, (parts, probabilities, side))), note)
    if constraints and reach >= 1:
        raise InputError(
            f"No chessboard with {listing(map(str, sides))} cells a side has these correlations "
            "and meets the constraints. Loosen them, or choose cells whose edges fall on their "
            "thresholds."
        )
    raise InputError(
        f"A chessboard with {sides[-1]} cells a side {shortfall(reach)}. "
        f"{'Use more cells, or move' if cells else 'Move'} them towards 0."
    )


def _constrained(problem: MixingProblem, means: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The cells that have mass, and their masses."""
    from scipy import sparse

    axes, side = means.shape
    cells = np.indices((side,) * axes).reshape(axes, -1)
    first, second = np.triu_indices(axes, 1)
    values = np.take_along_axis(means, cells, axis=1)
    # The margins are even if each slice has the mass of the next.
    slices = [sparse.csr_array(np.diff(np.eye(side), axis=0))[:, indices] for indices in cells]
    equations = sparse.vstack([sparse.csr_array(values[first] * values[second]), *slices])
    wanted = np.append(problem.target[first, second], np.zeros(axes * (side - 1)))
    cell_of = np.searchsorted(ndtri(np.arange(1, side) / side), problem.grid.scores)

    def part_means(factors: dict[int, np.ndarray]) -> np.ndarray:
        within = [
            side * np.bincount(cell_of, problem.grid.masses * factor)[cells[axis]]
            for axis, factor in factors.items()
        ]
        return np.prod(within, axis=0)

    return problem.solve_constrained(cells, equations, wanted, part_means)


def _sides(inputs: int, cells: int | None, most: int) -> list[int]:
    wanted = _SIDES if cells is None else [check_count("cells", cells, minimum=2)]
    sides = [side for side in wanted if side <= _SIDES[-1] and side**inputs <= most]
    if not sides:
        raise InputError(
            f"A chessboard of {inputs} correlated inputs with {wanted[0]:,} cells a side is too "
            f"large: the limits are {_SIDES[-1]} a side and {most:,} in all. Use fewer, or "
            "let norta repair the matrix."
        )
    return sides


def _definite_reach(means: np.ndarray, target: np.ndarray) -> float:
    """The greatest multiple of the target for which the cells' means have a valid covariance."""
    spreads = np.maximum(means.std(axis=1), 1e-9)
    between = (target - np.eye(len(target))) / np.outer(spreads, spreads)
    return (1 + 1e-9) / max(-np.linalg.eigvalsh(between)[0], 1e-12)


def _cell_means(steps: Staircase, side: int) -> np.ndarray:
    """The standardised mean within each of ``side`` equally likely stretches of a marginal."""
    masses, step, cell = overlay(steps.cuts, ndtri(np.arange(1, side) / side))
    return side * np.bincount(cell, masses * steps.centred[step]) / np.sqrt(steps.variance or 1)
