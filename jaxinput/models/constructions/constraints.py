"""The user's own linear constraints on a mixture of cells, or of extremal distributions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Marginal
from jaxinput.models.input_model import InputModel
from jaxinput.models.matching import correlated
from jaxinput.numerics.staircase import Staircase, masses_between

Constraints = Sequence[tuple[Mapping[str, Callable[[np.ndarray], Any]] | str, Any, Any]]

INDEPENDENCE = "independence"

# A threshold between two of these errs by at most 0.00005 in probability.
_CUTS = np.linspace(-8, 8, 65537)
_FAR_SCORE = 7.5
_FAR_SHARE = 1e-4


class Grid(NamedTuple):
    """Stretches of normal scores. They are symmetric about 0, so a reversal reflects them."""

    scores: np.ndarray
    masses: np.ndarray

    @staticmethod
    def of(staircases: Sequence[Staircase], cuts: np.ndarray) -> "Grid":
        """No stretch holds a step of a discrete input, or one of these cuts."""
        every = np.concatenate([_CUTS, cuts, *(steps.cuts for steps in staircases)])
        half = np.unique(np.abs(every[np.abs(every) <= _CUTS[-1]]).round(9))
        edges = np.append(-half[:0:-1], half)
        return Grid((edges[:-1] + edges[1:]) / 2, masses_between(edges[1:-1]))

    def mean(self, values: np.ndarray) -> float:
        sizes = self.masses * np.abs(values)
        far = sizes[np.abs(self.scores) > _FAR_SCORE].sum()
        if not np.isfinite(sizes).all() or far > _FAR_SHARE * sizes.sum():
            raise InputError(
                "A constraint's mean is undefined, infinite or due to the far tails. Use functions "
                "that are finite at every value, and grow more slowly."
            )
        return float(self.masses @ values)


class Constraint(NamedTuple):
    """Bounds on the mean of a product or, with no factors, on the share of independent rows."""

    factors: dict[int, np.ndarray]
    """By the input's position, its function's value in each stretch of the grid."""
    low: float
    high: float


def read_constraints(constraints: Constraints, free: InputModel, grid: Grid) -> list[Constraint]:
    if not isinstance(constraints, tuple | list) or not all(map(_is_well_formed, constraints)):
        raise InputError(
            "constraints takes a list of (functions, low, high), with the functions in a dict by "
            'name, as in [({"a": lambda x: x > 9, "b": lambda x: x > 5}, None, 0.01)]; or of '
            f'("{INDEPENDENCE}", low, high).'
        )
    found = []
    for functions, *ends in constraints:
        named = {} if isinstance(functions, str) else functions
        for name in named:
            check_choice("input", name, free.names)
        factors = {
            free.names.index(name): _tabulated(name, function, free.marginals[name], grid)
            for name, function in named.items()
        }
        found.append(Constraint(factors, *_bounds(*ends)))
    return found


def linked_inputs(target: np.ndarray, constraints: Sequence[Constraint]) -> np.ndarray:
    """Those that are correlated or constrained; or all, if only independence is constrained."""
    named = [place for each in constraints for place in each.factors]
    linked = correlated(target) | np.isin(range(len(target)), named)
    return linked | (bool(constraints) and not linked.any())


def constrained_parts(
    parts: np.ndarray,
    equations: Any,
    wanted: np.ndarray,
    constraints: Sequence[Constraint],
    grid: Grid,
    part_means: Callable[[dict[int, np.ndarray]], np.ndarray],
) -> tuple[np.ndarray, np.ndarray] | None:
    """The parts and masses that meet everything and leave the most to independence, if any do.

    Args:
        parts: Those to choose from, as columns.
        equations: A column for each part, whose product with the masses must be ``wanted``.
        wanted: The equations' right-hand sides.
        constraints: The user's.
        grid: That of the constraints' factors.
        part_means: From some factors to the mean of their product in each part.
    """
    from scipy.optimize import linprog

    ones = np.ones(equations.shape[1])
    rows = [ones]
    limits = [1.0]
    for factors, low, high in constraints:
        apart = math.prod(map(grid.mean, factors.values()))
        means = part_means(factors) if factors else 0 * ones
        # The solver's tolerance is absolute, so a row is put in units of its own size.
        size = max(np.abs(means).mean(), abs(apart)) or 1
        for sign, end in ((-1, low), (1, high)):
            if np.isfinite(end):
                rows.append(sign * (means - apart) / size)
                limits.append(sign * (end - apart) / size)
    found = linprog(ones, np.array(rows), limits, equations, wanted, method="highs-ipm")
    if found.status not in (0, 2):
        raise InputError(f"The linear program could not be solved. HiGHS says: {found.message}")
    return (parts[:, found.x > 0], found.x[found.x > 0]) if found.success else None


def _is_well_formed(constraint: Any) -> bool:
    if not isinstance(constraint, tuple | list) or len(constraint) != 3:
        return False
    functions = constraint[0]
    if isinstance(functions, Mapping):
        return bool(functions) and all(map(callable, functions.values()))
    return isinstance(functions, str) and functions == INDEPENDENCE


def _bounds(low: Any, high: Any) -> tuple[float, float]:
    problem = f"A constraint's bounds must be None or numbers in order, not {low!r} and {high!r}."
    try:
        ends = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError) as error:
        raise InputError(problem) from error
    if not ends[1] - ends[0] >= 0:
        raise InputError(problem)
    return ends


def _tabulated(name: str, function: Callable[..., Any], marginal: Marginal, grid: Grid) -> Any:
    values = np.array(marginal.from_score(grid.scores))
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(values), dtype=float).reshape(values.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A constraint's function of {name!r} must give a number for each value in a NumPy "
            f"array, with & in place of and. It failed: {error}"
        ) from error
