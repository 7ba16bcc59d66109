"""Build a time series from marginals and the correlations wanted of them (ARTA and VARTA)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxinput.dependence.autoregressive import with_autocorrelations
from jaxinput.dependence.elliptical import checked_correlation
from jaxinput.errors import InputError, check_choice
from jaxinput.models.input_model import InputModel, check_matchable
from jaxinput.models.matching import (
    MEASURES,
    LagMatcher,
    entry_name,
    exact_base,
    nearest_base,
    repair_changes,
    repair_note,
)
from jaxinput.models.measures import pairwise_pearson
from jaxinput.notes import Note, info
from jaxinput.numerics.arrays import Numbers, host_floats, is_traced
from jaxinput.numerics.autoregression import nearest_stationary, why_not_stationary
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import counted

# Inputs times lags. The matrix of this many takes seconds to check, and minutes to repair.
_LARGEST_MATRIX = 1000


@lenient
def varta(
    marginals: Mapping[str, Any] | Sequence[Any],
    correlations: Numbers,
    measure: str = "pearson",
    *,
    repair: bool = False,
) -> InputModel:
    """Build a time series of several inputs from marginals and correlations up to some lag (VARTA).

    The inputs' normal scores are a Gaussian autoregression. Its order is the last lag given, and
    later lags follow from it. Every run starts from the stationary distribution.

    If each correlation can be had but no stationary series has them all, they are repaired, and
    ``notes`` gives the cause and the values achieved. The repair is the nearest valid set of base
    correlations in least squares, with lag k then damped by 0.999ᵏ so that the series forgets its
    start. One that moves a correlation by over 0.01 is refused, unless you ask for it.

    Args:
        marginals: A list, or a dict by name, of marginals or frozen SciPy distributions.
        correlations: A matrix for each lag from 0. Entry (k, i, j) is the correlation of input i
            with input j, k rows earlier. Inputs times matrices may be up to 1,000.
        measure: As for ``norta``. A ``Seasonal`` marginal needs ``"base"``.
        repair: Whether to accept a repair of any size.

    Returns:
        The model, whose sampled rows are in time order.

    Raises:
        InputError: If a pair's marginals cannot have its correlation. The message names the pair,
            the lag and the range. Also if the correlations are far from holding together.

    Example:
        >>> same_row, row_before = [[1, 0.3], [0.3, 1]], [[0.5, 0.1], [0.4, 0.2]]
        >>> model = ji.varta([ji.marginals.Exponential()] * 2, [same_row, row_before])
        >>> model.correlation(lag=1).round(3).tolist()
        [[0.5, 0.1], [0.4, 0.2]]
    """
    check_choice("measure", measure, MEASURES)
    independent = InputModel(marginals)
    targets = _checked_targets(independent, correlations)
    if measure == "base":
        return _joined(independent, None, targets, targets, [], repair)
    check_matchable(independent)
    matcher = LagMatcher(independent.stack, independent.names, measure)
    return _joined(independent, matcher, targets, exact_base(matcher, targets), [], repair)


@lenient
def arta(
    marginal: Any, autocorrelations: Numbers, measure: str = "pearson", *, repair: bool = False
) -> InputModel:
    """Build one input's time series from its marginal and its autocorrelations (ARTA).

    It is ``varta`` for one input, and repairs autocorrelations in the same way.

    Args:
        marginal: A marginal, or a frozen SciPy distribution.
        autocorrelations: Those at lags 1, 2, …
        measure: As for ``norta``. A ``Seasonal`` marginal needs ``"base"``.
        repair: Whether to accept a repair of any size.

    Returns:
        The model, whose input is named ``x0``.

    Raises:
        InputError: If the marginal cannot have one of the autocorrelations, or they are far from
            holding together.

    Example:
        >>> model = ji.arta(ji.marginals.Exponential(), [0.5])
        >>> round(float(model.correlation("base", lag=1)[0, 0]), 4)
        0.5466
    """
    _check_on_host(autocorrelations)
    lagged = host_floats("The autocorrelations", autocorrelations)
    if lagged.ndim > 1 or not lagged.size:
        raise InputError("arta takes a list of autocorrelations, from lag 1. For more, use varta.")
    return varta([marginal], np.append(1, lagged)[:, None, None], measure, repair=repair)


def match_series(model: InputModel, values: np.ndarray, order: int) -> InputModel:
    """The model's marginals, with the Pearson correlations of these rows at lags 0 to ``order``."""
    inputs = len(model.names)
    _check_size(inputs, order + 1)
    if len(values) < order + 3:
        raise InputError(f"Lag {order} takes at least {order + 3} rows, not {len(values)}.")
    targets = np.stack([lagged_pearson(values, lag) for lag in range(order + 1)])
    matcher = LagMatcher(model.stack, model.names, "pearson")
    base, range_notes = nearest_base(matcher, targets)
    note = info(
        "matched-to-data",
        "The dependence is matched to the Pearson correlations of the observations, at lags 0 "
        f"to {order}.",
    )
    return _joined(model, matcher, targets, base, [note, *range_notes], repair=True)


def lagged_pearson(values: np.ndarray, lag: int) -> np.ndarray:
    """Each column's correlation with each, ``lag`` rows earlier; 0 where a pair shows none."""
    if not lag:
        return pairwise_pearson(values)[0]
    inputs = values.shape[1]
    return pairwise_pearson(np.hstack([values[lag:], values[:-lag]]))[0][:inputs, inputs:]


def _joined(
    model: InputModel,
    matcher: LagMatcher | None,
    targets: np.ndarray,
    base: np.ndarray,
    notes: list[Note],
    repair: bool,
) -> InputModel:
    """Join the marginals by the base process or, with a note, by the nearest that is stationary."""
    if cause := why_not_stationary(base):
        base = nearest_stationary(base)
        achieved = base
        if matcher is not None:
            achieved = np.stack([matcher.correlation(each, lag) for lag, each in enumerate(base)])
        largest, changes = repair_changes(model.names, targets, achieved)
        measure = "base" if matcher is None else matcher.measure.title()
        text = (
            f"No stationary series of normal scores gives these correlations all together "
            f"({cause}). The nearest {measure} correlations that one does give, from the largest "
            f"change down, are {changes}."
        )
        notes = [*notes, repair_note(text, largest, repair)]
    dependence = with_autocorrelations(base)
    return InputModel(model.stack, dependence, names=model.names, notes=notes, origin=model.origin)


def _checked_targets(model: InputModel, correlations: Numbers) -> np.ndarray:
    _check_on_host((model, correlations))
    targets = host_floats("The correlations", correlations).copy()
    inputs = len(model.names)
    if targets.shape[1:] != (inputs, inputs) or len(targets) < 2:
        raise InputError(
            f"There are {inputs} marginals, so the correlations must be a {inputs} by {inputs} "
            f"matrix for lag 0 and one for each later lag, not of shape {targets.shape}."
        )
    _check_size(inputs, len(targets))
    targets[0] = checked_correlation(targets[0])
    np.fill_diagonal(targets[0], 1)
    for lag, now, earlier in np.argwhere(np.abs(targets) > 1).tolist():
        raise InputError(
            f"A correlation lies between −1 and 1, but that of "
            f"{entry_name(model.names, (lag, now, earlier))} is {targets[lag, now, earlier]:g}."
        )
    return targets


def _check_size(inputs: int, lags: int) -> None:
    if inputs * lags > _LARGEST_MATRIX:
        raise InputError(
            f"{counted(inputs, 'input')} at {lags:,} lags are too many to match: their product "
            f"may be {_LARGEST_MATRIX:,}. Use fewer of either."
        )


def _check_on_host(arguments: Any) -> None:
    if is_traced(arguments):
        raise InputError("A time series is matched on the host, not under jit, vmap or grad.")
