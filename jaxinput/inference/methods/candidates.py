"""Allow for a wrong choice of model, by the observed rows and by doubt about autocorrelation."""

from itertools import chain

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import logsumexp, softmax

from jaxinput.dependence.choice import OBSERVED
from jaxinput.inference.candidates import Candidates
from jaxinput.inference.checks.evidence import ratio, threshold
from jaxinput.inference.checks.misfit import Misfit, judge
from jaxinput.inference.gaps import with_gaps_filled
from jaxinput.inference.methods.base import Fitted
from jaxinput.inference.methods.empirical import independent_rows, memory, stretches
from jaxinput.inference.resampling import EmpiricalPosterior
from jaxinput.inference.rows import Rows
from jaxinput.notes import Note, Setting, caution, info
from jaxinput.numerics.arrays import to_device

_LEAST_ROWS = 8
_LEAST_SERIES = 24
# Shorter stretches lose too much at their seams to stand alone.
_MEMORIES_TO_STAND_ALONE = 4
_LEAST_CORRELATED = 20
# Beforehand, independence is as likely as not, and otherwise any of these is as likely as another.
_COEFFICIENTS = np.linspace(0.025, 0.875, 18)
# Independent tables of 30 rows pass this 6% of the time, and larger ones less.
_LEAST_CHANCE = 0.6
_DRAWS = 64


def with_candidates(key: PRNGKeyArray, rows: Rows, fitted: Fitted) -> Fitted:
    is_serial = fitted.posterior.is_serial
    is_model = not fitted.posterior.gives_rows
    observed = None
    most_observed = 1.0
    if is_serial and is_model and rows.table.rows >= _LEAST_SERIES:
        observed = stretches(rows, fitted.latent)
        most_observed = 1.0 if observed.length >= _MEMORIES_TO_STAND_ALONE * memory(rows) else 0.5
    elif not is_serial and rows.table.rows >= _LEAST_ROWS:
        fitted = _with_dispersions(rows, fitted)
        if is_model and np.count_nonzero(rows.free.signs) > 1:
            observed = independent_rows(rows, fitted.latent)
    if observed is None:
        return fitted
    misfit = _judged(key, rows, fitted)
    chosen = to_device(np.int8(OBSERVED)) if misfit.refutes else None
    candidates = Candidates(observed, to_device(misfit.evidence), to_device(most_observed), chosen)
    notes = [*fitted.candidate_notes, _verdict(misfit, observed)]
    return fitted._replace(candidates=candidates, candidate_notes=notes)


def _judged(key: PRNGKeyArray, rows: Rows, fitted: Fitted) -> Misfit:
    """On the table as a whole, and then by the checks of single flaws, which reach more columns."""
    completed = with_gaps_filled(rows, fitted.latent)
    misfit = judge(key, rows, completed, fitted.posterior)
    if not misfit.refutes:
        for flaw in chain(fitted.flaws, completed.checks.flaws(fitted.posterior)):
            if flaw.refutation:
                return Misfit(max(misfit.evidence, threshold(1)), flaw.refutation)
    return misfit


def _verdict(misfit: Misfit, observed: EmpiricalPosterior) -> Note:
    model = "process" if observed.is_serial else "copula"
    each = f"Each output's interval rests on the {model} only as far as the data bear it out."
    if not misfit.refutes:
        text = f"The posterior also holds {observed.in_words}. {each}"
        return info("copula-beside-rows", text, evidence=misfit.evidence)
    return info(
        "copula-refuted",
        f"The data and the fitted {model} disagree: {misfit.reason}. Samples are therefore "
        f"{observed.in_words}. {each} To use it alone, name it with " + Setting("dependence") + ".",
        evidence=misfit.evidence,
    )


def _with_dispersions(rows: Rows, fitted: Fitted) -> Fitted:
    """Allow for an autocorrelation that is likely, but that the rows are too few to establish.

    A first-order autoregression with a coefficient φ multiplies the variance of a mean by
    (1 + φ)/(1 − φ). Each draw takes a φ from its posterior, and row weights with that variance.
    """
    ranks = rows.checks.ranks
    count = rows.table.rows
    varying = np.flatnonzero(ranks.any(axis=0))
    if count < _LEAST_CORRELATED or rows.patterns.sorted_by or not len(varying):
        return fitted
    # One column at a time is supposed to have the memory.
    logs = _log_likelihoods(ranks[:, varying])
    chances = softmax(np.append(0, logsumexp(logs, axis=1) - np.log(logs.size)))
    if 1 - chances[0] < _LEAST_CHANCE:
        return fitted
    places = np.searchsorted(np.cumsum(chances), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    coefficients = np.append(0, _COEFFICIENTS)[places]
    name = rows.table.names[varying[logs.max(axis=0).argmax()]]
    remedy = Setting("dependence", "varta") + " if they are, "
    remedy += Setting("dependence", "gaussian") + " if not."
    note = caution(
        "maybe-autocorrelated",
        f"The rows of {name!r} may be autocorrelated, with a chance of {1 - chances[0]:.0%}. They "
        "are simulated as independent, and intervals are widened for the doubt. If you know, say "
        "so when fitting: " + remedy,
        column=name,
        chance=float(1 - chances[0]),
    )
    variances = np.minimum((1 + coefficients) / (1 - coefficients), count / 4)
    return fitted._replace(dispersions=to_device(variances), candidate_notes=[note])


def _log_likelihoods(series: np.ndarray) -> np.ndarray:
    """By coefficient and column, against 0, with the mean and the scale integrated out."""
    count = len(series)
    phi = _COEFFICIENTS[:, None]
    total = (series**2).sum(axis=0)
    ends = series[0] ** 2 + series[-1] ** 2
    lagged = (series[1:] * series[:-1]).sum(axis=0)
    squares = total + phi**2 * (total - ends) - 2 * phi * lagged
    # The columns sum to 0, so only their ends pull the generalised mean away from it.
    information = (1 - phi) * (count * (1 - phi) + 2 * phi)
    left = squares - (phi * (1 - phi) * (series[0] + series[-1])) ** 2 / information
    scale = np.log((1 - phi**2) * count / information)
    return (scale - (count - 1) * np.log(ratio(left, total))) / 2
