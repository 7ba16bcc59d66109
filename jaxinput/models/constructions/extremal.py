"""Hill and Reilly's mixtures of independence and the most extreme joint distributions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError
from jaxinput.models.constructions.mixing import (
    Constraints,
    MixingProblem,
    lightest_mixture,
    pick,
    shortfall,
)
from jaxinput.models.input_model import InputModel
from jaxinput.models.specification import Marginals
from jaxinput.notes import info
from jaxinput.numerics.arrays import Numbers, to_device
from jaxinput.runtime.jax_modes import lenient

_MOST_INPUTS = 16
_MOST_CONSTRAINED = 12


class Extremal(Dependence):
    """In each part, an input's score is its sign times a shared one, or its own if that is 0."""

    signs: Int[Array, "inputs parts"]
    probabilities: Float[Array, " parts"]

    @property
    def dimension(self) -> int:
        return self.signs.shape[-2]

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        part_key, noise_key = jax.random.split(key)
        rows = horizon * replications
        signs = self.signs[:, pick(part_key, self.probabilities, rows)]
        noise = jax.random.normal(noise_key, (self.dimension + 1, rows))
        scores = jnp.where(signs == 0, noise[1:], signs * noise[0])
        return scores.reshape(self.dimension, horizon, replications)


@lenient
def extremal_mixture(
    marginals: Marginals,
    matrix: Numbers,
    measure: str = "pearson",
    *,
    constraints: Constraints = (),
) -> InputModel:
    """Match correlations with many joint extremes, as a stress test, by Hill and Reilly's mixture.

    In an extremal distribution each pair has its least or its greatest correlation. Of the mixtures
    that give the matrix, this is one that leaves the most probability to independence; a note gives
    that share. It reaches less than ``norta``: three uniform inputs cannot all have correlations
    below −1/3. It takes 16 correlated inputs, or 12 with constraints.

    Args:
        marginals: A list, or a dict by name, of marginals or frozen SciPy distributions.
        matrix: The correlations wanted, in the marginals' order.
        measure: ``"pearson"`` or ``"spearman"``.
        constraints: Bounds on probabilities or mixed moments, as for ``chessboard``.

    Returns:
        The model.

    Raises:
        InputError: If there are too many inputs, or the matrix or constraints are out of reach.

    Example:
        >>> model = ji.models.extremal_mixture([ji.marginals.Uniform()] * 2, [[1, 0.25], [0.25, 1]])
        >>> round(float(model.dependence.probabilities[0]), 3)
        0.75
    """
    problem = MixingProblem(marginals, matrix, measure, constraints, np.zeros(0))
    linked = problem.linked
    if not linked.any():
        return problem.independent
    if linked.sum() > (most := _MOST_CONSTRAINED if constraints else _MOST_INPUTS):
        raise InputError(
            f"A mixture of extremal distributions is limited to {most} correlated inputs, "
            f"and there are {linked.sum():,}. Use norta."
        )
    among = np.ix_(linked, linked)
    least, greatest = (
        problem.matcher.correlation(sign * np.outer(linked, linked))[among][..., None, None]
        for sign in (-1.0, 1.0)
    )
    # A limit of the attainable range, typed to five digits, may lie a little beyond it.
    wanted = np.clip(problem.target, least[..., 0, 0], greatest[..., 0, 0])
    scores = np.where(np.eye(2), greatest, least)
    if constraints:
        cells, masses = _constrained(problem, scores, wanted)
    else:
        mixture = lightest_mixture(scores, wanted)
        cells, masses, reach = mixture
        if not mixture.is_enough:
            raise InputError(
                f"A mixture of extremal distributions {shortfall(reach)}. Move them towards 0, "
                "or use norta or a chessboard."
            )
    signs, probabilities = problem.with_independence(2 * cells - 1, masses, 0)
    note = info(
        "extremal-mixture",
        f"{probabilities[0]:.1%} of rows have independent inputs. In the rest, each correlated "
        "input determines the others, so joint extremes are common.",
    )
    return problem.model(Extremal(to_device(signs), to_device(probabilities)), note)


def _constrained(
    problem: MixingProblem, scores: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A cell has 1 for an input that rises with the shared score, and 0 for one that falls."""
    axes = len(target)
    # Turning every input round changes nothing, so the first always falls.
    cells = np.indices((1,) + (2,) * (axes - 1)).reshape(axes, -1)
    first, second = np.triu_indices(axes, 1)
    equations = scores[first[:, None], second[:, None], cells[first], cells[second]]

    def part_means(factors: dict[int, np.ndarray]) -> np.ndarray:
        ways, way_of = np.unique(2 * cells[list(factors)] - 1, axis=1, return_inverse=True)
        means = []
        for way in ways.T:
            terms = [factor[::sign] for factor, sign in zip(factors.values(), way, strict=True)]
            means.append(problem.grid.mean(np.prod(terms, axis=0)))
        return np.array(means)[way_of.ravel()]

    solution = problem.solve_constrained(cells, equations, target[first, second], part_means)
    if solution is None:
        raise InputError(
            "No mixture of extremal distributions has these correlations and meets the "
            "constraints. Loosen them, or use a chessboard."
        )
    return solution
