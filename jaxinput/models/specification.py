"""Build an input model from marginals and the correlations wanted of them (NORTA).

Each marginal is expanded once in Hermite polynomials of its normal score. Every pair's correlation
is then a power series in its base correlation, and Newton's method solves all pairs together. A
pair whose series could be out by more than 1e-5, which happens near ±1 when both marginals have
steps, is integrated directly. Rank correlations without ties have closed forms.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxinput.dependence.elliptical import Gaussian, checked_correlation, is_semidefinite
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.models.input_model import InputModel, check_matchable, check_model
from jaxinput.models.matching import MEASURES, Matcher, correlated, out_of_range
from jaxinput.models.measures import as_rows, pairwise_pearson
from jaxinput.models.series import match_series, repair_note
from jaxinput.models.traced_matching import traced_base
from jaxinput.notes import Note, caution, info, warning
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
    free = InputModel(marginals)
    if measure != "base":
        check_matchable(free)
    matrix = in_order(matrix, free.names)
    target = as_floats(matrix) if is_traced(matrix) else checked_correlation(matrix)
    check_size("correlation matrix", target, free.names)
    importance = _checked_weights(weights, free.names)
    repair = repair or weights is not None
    if is_traced((free, target)):
        base = target if measure == "base" else traced_base(free.stack, as_floats(target), measure)
        return _joined(free, base, [])

    target = np.array(target)
    np.fill_diagonal(target, 1)
    if measure == "base":
        return _repaired(free, None, target, target, importance, [], repair)
    matcher = Matcher(free.stack, free.names, measure)
    base, short = matcher.base(target)
    if short:
        raise InputError(
            f"{shortfalls(matcher, target, short)}. Ask for a value in that range, or change a "
            "marginal."
        )
    return _repaired(free, matcher, target, base, importance, tail_notes(matcher, target), repair)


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
    free = InputModel(marginals)
    ones = np.ones((len(free.names),) * 2)
    if measure == "base":
        return 2 * np.eye(len(ones)) - ones, ones
    check_matchable(free)
    matcher = Matcher(free.stack, free.names, measure)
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
        One model, which carries no input uncertainty.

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
    base, short = matcher.base(target)
    notes = [
        info(
            "matched-to-data",
            "The dependence is matched to the Pearson correlations of the observations.",
        )
    ]
    if unknown:
        pairs = listing(f"{model.names[i]!r} with {model.names[j]!r}" for i, j in unknown)
        notes.append(
            caution(
                "correlation-assumed",
                f"These do not vary in the rows that they share, so 0 is assumed: {pairs}.",
            )
        )
    if short:
        notes.append(
            warning(
                "correlation-out-of-range",
                f"{shortfalls(matcher, target, short)}. The nearest limit is used.",
            )
        )
    notes += tail_notes(matcher, target)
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
    change = np.triu(np.abs(achieved - target), 1)
    moved = np.argwhere(change > min(5e-5, change.max() / 2))
    shown = (
        f"{achieved[i, j]:.4f} for {model.names[i]!r} with {model.names[j]!r} "
        f"(asked {target[i, j]:.4g})"
        for i, j in moved[np.argsort(-change[tuple(moved.T)].round(6), kind="stable")]
    )
    measure = "base" if matcher is None else matcher.measure.title()
    note = (
        f"No normal scores give these correlations all together (the base matrix has the "
        f"eigenvalue {least:.2g}). The nearest {measure} correlations that they do give, "
        f"from the largest change down, are {listing(shown)}."
    )
    if measure in ("Pearson", "Spearman") and _suits_a_chessboard(target):
        note += (
            " A chessboard copula may give them exactly: use jaxinput.models.chessboard, or "
            'copula = "chessboard" in a specification.'
        )
    return _joined(model, repaired, [*notes, repair_note(note, change, repair)])


def _suits_a_chessboard(target: np.ndarray) -> bool:
    # A matrix that normal scores miss is near the edge of what is possible, and needs a fine grid.
    return is_semidefinite(target) and 8 ** int(correlated(target).sum()) <= MOST_CHESSBOARD_CELLS


def _joined(model: InputModel, base: Numbers, notes: list[Note]) -> InputModel:
    dependence = Gaussian.from_correlation(base)
    return InputModel(model.stack, dependence, names=model.names, notes=(*model.notes, *notes))


def shortfalls(matcher: Matcher, target: np.ndarray, pairs: list[tuple[int, int]]) -> str:
    names = matcher.names
    measure = matcher.measure
    sentences = [
        out_of_range(f"{names[i]!r} and {names[j]!r}", measure, target[i, j], matcher.limits(i, j))
        for i, j in pairs[:3]
    ]
    more = [f"{len(pairs):,} pairs in all are out of range"] if len(pairs) > 3 else []
    return ". ".join(sentences + more)


def tail_notes(matcher: Matcher, target: np.ndarray) -> list[Note]:
    return [
        warning(
            "variance-out-of-reach",
            f"{matcher.names[i]!r} has {matcher.beyond_grid[i]:.1%} of its variance in a tail too "
            "far out ever to be sampled, so its Pearson correlations are approximate and samples "
            "will not show them. A rank correlation would suit it better.",
            columns=(matcher.names[i],),
        )
        for i in np.flatnonzero((matcher.beyond_grid > 1e-3) & correlated(target)).tolist()
    ]


def in_order(matrix: Any, names: tuple[str, ...]) -> Any:
    """A data frame labelled by the inputs' names is read by them, not by position."""
    labelled = hasattr(matrix, "loc") and hasattr(matrix, "columns")
    if labelled and set(matrix.columns) == set(matrix.index) == set(names):
        return matrix.loc[list(names), list(names)]
    return matrix


def check_size(what: str, matrix: Any, names: tuple[str, ...]) -> None:
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"There are {len(names)} marginals, so the {what} must be {len(names)} by "
            f"{len(names)}, not of shape {matrix.shape}."
        )


def _checked_weights(weights: Numbers | None, names: tuple[str, ...]) -> np.ndarray:
    if weights is None:
        return np.ones((len(names), len(names)))
    matrix = host_floats("The weights", in_order(weights, names))
    check_size("weights", matrix, names)
    if (matrix < 0).any() or not np.allclose(matrix, matrix.T):
        raise InputError("The weights must be a symmetric matrix with no entry below 0.")
    return matrix
