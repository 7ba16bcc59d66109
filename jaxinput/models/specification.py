"""Build an input model from marginals and the correlations wanted of them (NORTA)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxinput.dependence.elliptical import Gaussian, checked_correlation, is_semidefinite
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.models.input_model import InputModel, check_matchable, check_model
from jaxinput.models.matching import (
    MEASURES,
    Matcher,
    check_size,
    correlated,
    exact_base,
    matrix_in_order,
    nearest_base,
    repair_changes,
    repair_note,
    tail_notes,
)
from jaxinput.models.measures import as_rows, pairwise_pearson
from jaxinput.models.series import match_series
from jaxinput.models.traced_matching import traced_base
from jaxinput.notes import Note, caution, info
from jaxinput.numerics.arrays import Numbers, as_floats, host_floats, is_traced
from jaxinput.numerics.matrices import nearest_correlation
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import listing

Marginals = Mapping[str, Any] | Sequence[Any]

MOST_CHESSBOARD_CELLS = 3_000_000


@lenient
def norta(
    marginals: Marginals,
    matrix: Numbers,
    measure: str = "pearson",
    *,
    weights: Numbers | None = None,
    repair: bool = False,
) -> InputModel:
    """Build a model from marginals and the correlations that you want of them (NORTA).

    NORTA, "normal to anything", draws correlated normal scores and turns each into its marginal.
    This function finds the base correlations, those of the scores, that give the ones wanted. A
    target at a limit of its range gets a base correlation of exactly ±1.

    If each correlation can be had but not all together, the base matrix is repaired to the nearest
    valid one in weighted least squares. One that moves a correlation by over 0.01 is refused,
    unless you ask for it. ``notes`` gives the values achieved, and says if ``chessboard`` may be
    exact. An input that is uncorrelated with all others stays so. A repaired matrix is singular, so
    the model has no ``log_prob``.

    Matching is done in float64, whatever JAX is set to. A continuous marginal, or a count with
    thousands of values, is read on a grid of scores 1/512 apart. If it has atoms or gaps, its
    correlations are good to about three decimals; Kendall's between two such marginals, to about
    two above a base correlation of 0.99. Where over 0.1% of a variance lies beyond the scores ±8,
    Pearson correlations are approximate, and a note says so.

    Under ``jit``, ``vmap`` or ``grad`` nothing is refused or repaired: such cases give NaN.

    Args:
        marginals: A list, or a dict by name, of marginals or frozen SciPy distributions.
        matrix: The correlations wanted, in the marginals' order, or a frame labelled by name.
        measure: ``"pearson"`` for the correlation of the values, ``"spearman"`` for that of their
            ranks (ties share their mid-rank), ``"kendall"`` for tau-b, or ``"base"`` for that of
            the normal scores themselves.
        weights: A symmetric matrix of how much each entry matters in a repair; all 1 by default.
        repair: Whether to accept a repair of any size. Giving ``weights`` does that too.

    Returns:
        The model.

    Raises:
        InputError: If a pair's marginals cannot have its correlation; the message gives the range.
            A constant can only have 0, and an infinite variance needs a rank correlation. Also if
            the correlations are far from holding together.

    Example:
        >>> model = ji.norta([ji.marginals.Exponential(2.0)] * 2, [[1, 0.5], [0.5, 1]])
        >>> round(float(model.dependence.correlation[0, 1]), 4)
        0.5466
    """
    check_choice("measure", measure, MEASURES)
    independent = InputModel(marginals)
    if measure != "base":
        check_matchable(independent)
    matrix = matrix_in_order(matrix, independent.names)
    target = as_floats(matrix) if is_traced(matrix) else checked_correlation(matrix)
    check_size("correlation matrix", target, independent.names)
    importance = _checked_weights(weights, independent.names)
    repair = repair or weights is not None
    if is_traced((independent, target)):
        if measure != "base":
            target = traced_base(independent.stack, as_floats(target), measure)
        return _joined(independent, target, [])

    target = np.array(target)
    np.fill_diagonal(target, 1)
    if measure == "base":
        return _repaired(independent, None, target, target, importance, [], repair)
    matcher = Matcher(independent.stack, independent.names, measure)
    base = exact_base(matcher, target)
    notes = tail_notes(matcher, target)
    return _repaired(independent, matcher, target, base, importance, notes, repair)


@lenient
def attainable_range(
    marginals: Marginals, measure: str = "pearson"
) -> tuple[np.ndarray, np.ndarray]:
    """Find the least and the greatest correlation that each pair of marginals can have.

    Args:
        marginals: A list, or a dict by name, of marginals or frozen SciPy distributions.
        measure: As for ``norta``.

    Returns:
        The matrix of the least, and that of the greatest.

    Example:
        >>> least, greatest = ji.models.attainable_range([ji.marginals.Exponential()] * 2)
        >>> round(float(least[0, 1]), 4)
        -0.6449
    """
    check_choice("measure", measure, MEASURES)
    independent = InputModel(marginals)
    ones = np.ones((len(independent.names),) * 2)
    if measure == "base":
        return 2 * np.eye(len(ones)) - ones, ones
    check_matchable(independent)
    matcher = Matcher(independent.stack, independent.names, measure)
    return matcher.correlation(-ones), matcher.correlation(ones)


@lenient
def match_pearson(model: InputModel, observations: Any, lags: int | None = None) -> InputModel:
    """Join a model's marginals afresh, so that they have the Pearson correlations of some rows.

    ``fit`` takes the dependence from ranks, which can miss the Pearson correlations where the
    dependence is far from Gaussian. Each pair here uses the rows in which both are observed. A
    value beyond the marginals' range gets the nearest limit, with a note.

    Args:
        model: The model whose marginals are kept, such as ``posterior.model``.
        observations: A table with the model's columns, or a (rows, inputs) array such as
            ``posterior.observations``.
        lags: The last lag at which to match correlations between rows. By default it is the order
            of a time series, and otherwise 0.

    Returns:
        One model, which carries no input uncertainty. A series has only the notes of this matching,
        and those of the fit stay in ``posterior.notes``.

    Raises:
        InputError: If the model has seasons, classes or a clock, or the columns do not match.
    """
    values = as_rows(observations, check_model(model).names)
    if lags is None:
        lags = model.dependence.matched_lags
    if lags := check_count("lags", lags, minimum=0):
        return match_series(model, values, lags)
    target, unknown = pairwise_pearson(values)
    matcher = Matcher(model.stack, model.names, "pearson")
    base, range_notes = nearest_base(matcher, target)
    text = "The dependence is matched to the Pearson correlations of the observations."
    notes = [*model.notes, info("matched-to-data", text)]
    if unknown:
        pairs = listing(f"{model.names[i]!r} with {model.names[j]!r}" for i, j in unknown)
        text = f"These do not vary in the rows that they share, so 0 is assumed: {pairs}."
        notes.append(caution("correlation-assumed", text))
    notes += range_notes + tail_notes(matcher, target)
    return _repaired(model, matcher, target, base, np.ones_like(base), notes, repair=True)


def _repaired(
    model: InputModel,
    matcher: Matcher | None,
    target: np.ndarray,
    base: np.ndarray,
    weights: np.ndarray,
    notes: list[Note],
    repair: bool,
) -> InputModel:
    """Join the marginals by the base matrix or, with a note, by the nearest that is valid."""
    if is_semidefinite(base):
        return _joined(model, base, notes)
    least = np.linalg.eigvalsh(base)[0]
    # An input that is independent of the rest stays exactly so.
    linked = np.ix_(correlated(base), correlated(base))
    repaired = base.copy()
    repaired[linked] = nearest_correlation(base[linked], weights[linked])
    achieved = repaired if matcher is None else matcher.correlation(repaired)
    largest, changes = repair_changes(model.names, target[None], achieved[None])
    measure = "base" if matcher is None else matcher.measure.title()
    text = (
        f"No normal scores give these correlations all together (the base matrix has the "
        f"eigenvalue {least:.2g}). The nearest {measure} correlations that they do give, "
        f"from the largest change down, are {changes}."
    )
    if measure in ("Pearson", "Spearman") and _suits_a_chessboard(target):
        text += (
            " A chessboard copula may give them exactly: use jaxinput.models.chessboard, or "
            'copula = "chessboard" in a specification.'
        )
    return _joined(model, repaired, [*notes, repair_note(text, largest, repair)])


def _suits_a_chessboard(target: np.ndarray) -> bool:
    # A matrix that normal scores miss is near the edge of what is possible, and needs a fine grid.
    return is_semidefinite(target) and 8 ** int(correlated(target).sum()) <= MOST_CHESSBOARD_CELLS


def _joined(model: InputModel, base: Numbers, notes: list[Note]) -> InputModel:
    dependence = Gaussian.from_correlation(base)
    return InputModel(model.stack, dependence, names=model.names, notes=notes, origin=model.origin)


def _checked_weights(weights: Numbers | None, names: tuple[str, ...]) -> np.ndarray:
    if weights is None:
        return np.ones((len(names), len(names)))
    matrix = host_floats("The weights", matrix_in_order(weights, names))
    check_size("weights", matrix, names)
    if (matrix < 0).any() or not np.allclose(matrix, matrix.T):
        raise InputError("The weights must be a symmetric matrix with no entry below 0.")
    return matrix
