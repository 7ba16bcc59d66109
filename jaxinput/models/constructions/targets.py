"""What the constructions that mix simple distributions share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.gaussian import checked_correlation, is_semidefinite
from jaxinput.errors import InputError, check_choice
from jaxinput.models.input_model import InputModel, check_matchable
from jaxinput.models.matching import Matcher
from jaxinput.models.specification import check_size, in_order, shortfalls, tail_notes
from jaxinput.notes import Note
from jaxinput.numerics.arrays import Numbers, is_traced
from jaxinput.numerics.lookup import find_cell
from jaxinput.numerics.streams import open_uniform


def checked_target(
    free: InputModel, matrix: Numbers, measure: str
) -> tuple[np.ndarray, Matcher, list[Note]]:
    """A matrix that passes the quick tests of being possible, its matcher, and notes."""
    # Kendall's tau of a mixture is not the mixture of the taus.
    check_choice("measure for this construction", measure, ("pearson", "spearman"))
    if is_traced((free, matrix)):
        raise InputError("A linear program cannot run under jit, vmap or grad. Build it outside.")
    check_matchable(free)
    target = checked_correlation(in_order(matrix, free.names))
    check_size("correlation matrix", target, free.names)
    if not is_semidefinite(target):
        raise InputError(
            "No distribution has these correlations together: the matrix has the negative "
            f"eigenvalue {np.linalg.eigvalsh(target)[0]:.3g}. Move its largest entries towards 0, "
            "or let norta repair it."
        )
    matcher = Matcher(free.stack, free.names, measure)
    if short := matcher.base(target)[1]:
        raise InputError(
            f"{shortfalls(matcher, target, short)}. Ask for a value in that range, or change a "
            "marginal."
        )
    return target, matcher, tail_notes(matcher, target)


def with_independence(
    parts: np.ndarray, masses: np.ndarray, linked: np.ndarray, free: int
) -> tuple[np.ndarray, np.ndarray]:
    """Parts for all inputs, after a first that takes the mass left. ``free`` marks independence."""
    whole = np.full((len(linked), len(masses) + 1), free, np.int32)
    whole[linked, 1:] = parts
    probabilities = np.append(max(1 - masses.sum(), 0), masses)
    return whole, probabilities / probabilities.sum()


def shortfall(reach: float) -> str:
    if reach >= 1:
        return "with these correlations was neither found nor ruled out within the limit on work"
    return f"reaches at most {min(np.ceil(reach * 1e4), 9999) / 1e4:.2%} of these correlations"


def pick(
    key: PRNGKeyArray, probabilities: Float[Array, " parts"], rows: int
) -> Int[Array, " rows"]:
    """A part for each row."""
    return find_cell(jnp.append(0, probabilities.cumsum()[:-1]), open_uniform(key, (rows,)))
