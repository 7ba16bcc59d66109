"""The linear programs that mix simple distributions so as to match correlations.

The chessboard mixes the cells of a grid, and the extremal mixture mixes extremal distributions.
Whatever probability they do not need is left to independence.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.dependence.elliptical import is_semidefinite
from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Marginal
from jaxinput.models.input_model import InputModel, check_matchable
from jaxinput.models.matching import Matcher, checked_target, correlated, exact_base, tail_notes
from jaxinput.models.specification import Marginals
from jaxinput.models.staircases import Staircase, masses_between
from jaxinput.notes import Note
from jaxinput.numerics.arrays import Numbers, is_traced
from jaxinput.numerics.interpolation import find_cell
from jaxinput.numerics.streams import open_uniform

Constraints = Sequence[tuple[Mapping[str, Callable[[np.ndarray], Any]] | str, Any, Any]]

_INDEPENDENCE = "independence"

# A threshold between two of these errs by at most 0.00005 in probability.
_CUTS = np.linspace(-8, 8, 65537)
_FAR_SCORE = 7.5
_FAR_SHARE = 1e-4

# A miss costs this much mass, so that the first few cells already give a solution.
_MISS_COST = 100
_TOLERANCE = 1e-6
_OPTIMALITY_GAP = 1e-3
_MOST_ROUNDS = 60


class ScoreGrid(NamedTuple):
    """Cells of normal scores, symmetric about 0, so that reversing them reflects an input."""

    scores: np.ndarray
    masses: np.ndarray

    @staticmethod
    def of(staircases: Sequence[Staircase], cuts: np.ndarray) -> "ScoreGrid":
        """A fine grid in which no cell holds a step of a discrete input, or one of ``cuts``."""
        every = np.concatenate([_CUTS, cuts, *(steps.cuts for steps in staircases)])
        half = np.unique(np.abs(every[np.abs(every) <= _CUTS[-1]]).round(9))
        edges = np.append(-half[:0:-1], half)
        return ScoreGrid((edges[:-1] + edges[1:]) / 2, masses_between(edges[1:-1]))

    def mean(self, values: np.ndarray) -> float:
        sizes = self.masses * np.abs(values)
        far = sizes[np.abs(self.scores) > _FAR_SCORE].sum()
        if not np.isfinite(sizes).all() or far > _FAR_SHARE * sizes.sum():
            raise InputError(
                "A constraint's mean is undefined, infinite or due to the far tails. Use functions "
                "that are finite at every value, and grow more slowly."
            )
        return float(self.masses @ values)


class _Constraint(NamedTuple):
    """Bounds on the mean of a product or, with no factors, on the share of independent rows."""

    factors: dict[int, np.ndarray]
    """By the input's position, its function's value in each cell of the grid."""
    low: float
    high: float


class MixingProblem:
    """A user's marginals, correlations and constraints, which pass the quick tests of being met.

    ``cuts`` are the scores, if any, at which the parts to be mixed have edges.
    """

    def __init__(
        self,
        marginals: Marginals,
        matrix: Numbers,
        measure: str,
        constraints: Constraints,
        cuts: np.ndarray,
    ) -> None:
        self.independent = model = InputModel(marginals)
        # Kendall's tau of a mixture is not the mixture of the taus.
        check_choice("measure for this construction", measure, ("pearson", "spearman"))
        if is_traced((model, matrix)):
            raise InputError(
                "A linear program cannot run under jit, vmap or grad. Build it outside."
            )
        check_matchable(model)
        target = checked_target(matrix, model.names)
        if not is_semidefinite(target):
            raise InputError(
                "No distribution has these correlations together: the matrix has the negative "
                f"eigenvalue {np.linalg.eigvalsh(target)[0]:.3g}. Move its largest entries towards "
                "0, or let norta repair it."
            )
        self.matcher = Matcher(model.stack, model.names, measure)
        exact_base(self.matcher, target)
        self.notes = tail_notes(self.matcher, target)
        self.grid = ScoreGrid.of(self.matcher.staircases, cuts)
        self.constraints = _read_constraints(constraints, model, self.grid)

        # The inputs that are correlated or constrained are mixed; all, if only independence is.
        named = [place for each in self.constraints for place in each.factors]
        self.linked = correlated(target) | np.isin(range(len(target)), named)
        if self.constraints and not self.linked.any():
            self.linked[:] = True
        self.target = target[np.ix_(self.linked, self.linked)]

    def solve_constrained(
        self,
        parts: np.ndarray,
        equations: Any,
        wanted: np.ndarray,
        part_means: Callable[[dict[int, np.ndarray]], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The parts and masses that meet everything and leave the most to independence, if any do.

        Args:
            parts: Those to choose from, as columns.
            equations: A column for each part, whose product with the masses must be ``wanted``.
            wanted: The equations' right-hand sides.
            part_means: From a constraint's factors, by their places among the linked inputs, to
                the mean of their product in each part.
        """
        from scipy.optimize import linprog

        axis_of = np.cumsum(self.linked) - 1
        ones = np.ones(equations.shape[1])
        rows = [ones]
        limits = [1.0]
        for factors, low, high in self.constraints:
            apart = math.prod(map(self.grid.mean, factors.values()))
            by_axis = {axis_of[position]: factor for position, factor in factors.items()}
            means = part_means(by_axis) if factors else 0 * ones
            # The solver's tolerance is absolute, so a row is put in units of its own size.
            size = max(np.abs(means).mean(), abs(apart)) or 1
            for sign, end in ((-1, low), (1, high)):
                if np.isfinite(end):
                    rows.append(sign * (means - apart) / size)
                    limits.append(sign * (end - apart) / size)
        result = linprog(ones, np.array(rows), limits, equations, wanted, method="highs-ipm")
        if result.status not in (0, 2):
            raise InputError(
                f"The linear program could not be solved. HiGHS says: {result.message}"
            )
        return (parts[:, result.x > 0], result.x[result.x > 0]) if result.success else None

    def with_independence(
        self, parts: np.ndarray, masses: np.ndarray, unlinked: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Parts for all the inputs and their probabilities, with independence as the first.

        The entry ``unlinked`` marks an input that is independent in a part.
        """
        whole = np.full((len(self.linked), len(masses) + 1), unlinked, np.int32)
        whole[self.linked, 1:] = parts
        probabilities = np.append(max(1 - masses.sum(), 0), masses)
        return whole, probabilities / probabilities.sum()

    def model(self, dependence: Dependence, note: Note) -> InputModel:
        stack = self.independent.stack
        names = self.independent.names
        return InputModel(stack, dependence, names=names, notes=[*self.notes, note])


def shortfall(reach: float) -> str:
    if reach >= 1:
        return "with these correlations was neither found nor ruled out within the limit on work"
    return f"reaches at most {min(np.ceil(reach * 1e4), 9999) / 1e4:.2%} of these correlations"


def pick(
    key: PRNGKeyArray, probabilities: Float[Array, " parts"], rows: int
) -> Int[Array, " rows"]:
    """Draw a part for each row."""
    return find_cell(jnp.append(0, probabilities.cumsum()[:-1]), open_uniform(key, (rows,)))


def _read_constraints(
    constraints: Constraints, model: InputModel, grid: ScoreGrid
) -> list[_Constraint]:
    if not isinstance(constraints, tuple | list) or not all(map(_is_well_formed, constraints)):
        raise InputError(
            "constraints takes a list of (functions, low, high), with the functions in a dict by "
            'name, as in [({"a": lambda x: x > 9, "b": lambda x: x > 5}, None, 0.01)]; or of '
            f'("{_INDEPENDENCE}", low, high).'
        )
    checked = []
    for functions, *ends in constraints:
        factors = {}
        for name, function in ({} if isinstance(functions, str) else functions).items():
            check_choice("input", name, model.names)
            values = _tabulated(name, function, model.marginals[name], grid)
            factors[model.names.index(name)] = values
        checked.append(_Constraint(factors, *_bounds(*ends)))
    return checked


def _is_well_formed(constraint: Any) -> bool:
    if not isinstance(constraint, tuple | list) or len(constraint) != 3:
        return False
    functions = constraint[0]
    if isinstance(functions, Mapping):
        return bool(functions) and all(map(callable, functions.values()))
    return isinstance(functions, str) and functions == _INDEPENDENCE


def _bounds(low: Any, high: Any) -> tuple[float, float]:
    problem = f"A constraint's bounds must be None or numbers in order, not {low!r} and {high!r}."
    try:
        ends = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError) as error:
        raise InputError(problem) from error
    if not ends[1] - ends[0] >= 0:
        raise InputError(problem)
    return ends


def _tabulated(name: str, function: Callable[..., Any], marginal: Marginal, grid: ScoreGrid) -> Any:
    values = np.array(marginal.from_score(grid.scores))
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(values), dtype=float).reshape(values.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A constraint's function of {name!r} must give a number for each value in a NumPy "
            f"array, with & in place of and. It failed: {error}"
        ) from error


class CellMixture(NamedTuple):
    cells: np.ndarray
    """The indices of the cells that have mass, as (axes, count)."""
    masses: np.ndarray
    reach: float
    """A bound on the multiple of the target that a mass of 1 can give."""

    @property
    def is_enough(self) -> bool:
        return self.masses.sum() <= 1 + _TOLERANCE


def lightest_mixture(scores: np.ndarray, target: np.ndarray) -> CellMixture:
    """The least mass that meets the target, to within 0.1%, unless it proves to be above 1.

    A cell c scores ``scores[i, j, c[i], c[j]]`` for the pair of axes i < j. The linear program has
    few rows, so HiGHS solves it on a few cells, and its prices say which cells to add.
    """
    from scipy.optimize import linprog

    axes, side = scores.shape[1:3]
    first, second = np.triu_indices(axes, 1)
    wanted = np.append(target[first, second], np.zeros(axes * side))
    misses = np.hstack([np.eye(len(wanted)), -np.eye(len(wanted))])
    chosen = np.zeros(0, int)
    least = 0.0
    kept = np.zeros((axes, 1), int), np.array([np.inf])
    for _ in range(_MOST_ROUNDS):
        cells = np.array(np.unravel_index(chosen, (side,) * axes))
        pairs = scores[first[:, None], second[:, None], cells[first], cells[second]]
        margins = (cells[:, None] == np.arange(side)[:, None]) - 1 / side
        columns = np.vstack([pairs, margins.reshape(axes * side, -1)])
        costs = np.append(np.ones(len(chosen)), np.full(misses.shape[1], _MISS_COST))
        result = linprog(costs, A_eq=np.hstack([columns, misses]), b_eq=wanted, method="highs")
        masses, missed = np.split(result.x, [len(chosen)])
        worth = _cell_prices(scores, result.eqlin.marginals)
        # Prices that are scaled down until no cell repays its mass give a lower bound.
        least = max(least, result.fun / max(worth.max(), 1))
        if missed.sum() < _TOLERANCE:
            kept = cells[:, masses > 0], masses[masses > 0]
        if kept[1].sum() < min(least + _OPTIMALITY_GAP, 1 + _TOLERANCE):
            break
        best = _best_in_slices(worth.reshape((side,) * axes))
        best = np.setdiff1d(best[worth[best] > 1 + _TOLERANCE / 10], chosen)
        # An excess over 1 is worth reporting once it is known to within a factor of 2.
        if least - 1 > max(_TOLERANCE, result.fun - least) or not best.size:
            break
        chosen = np.append(chosen, best)
    return CellMixture(*kept, 1 / least)


def _best_in_slices(worth: np.ndarray) -> np.ndarray:
    """The best cells overall are neighbours, so take one from each of many parts of the grid."""
    side = len(worth)
    cells = []
    parts = side ** min(worth.ndim - 1, max(1, int(np.log(256) / np.log(side))))
    places = np.arange(worth.size).reshape(worth.shape)
    for turn in range(0, worth.ndim, 1 + worth.ndim // 4):
        order = np.roll(range(worth.ndim), turn)
        best = worth.transpose(order).reshape(parts, -1).argmax(axis=1)
        cells.append(places.transpose(order).flat[np.arange(parts) * (worth.size // parts) + best])
    return np.concatenate(cells)


def _cell_prices(scores: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Each cell's column times the prices, built up an axis at a time."""
    axes, side = scores.shape[1:3]
    pair_prices = dict(zip(itertools.combinations(range(axes), 2), prices, strict=False))
    slices = prices[len(pair_prices) :].reshape(axes, side)
    worth = np.zeros(1)
    for j in range(axes):
        added = slices[j] - slices[j].mean()
        for i in range(j):
            added = added[..., None, :] + pair_prices[i, j] * scores[i, j]
        worth = (worth[:, None] + added.reshape(-1, side)).ravel()
    return worth
