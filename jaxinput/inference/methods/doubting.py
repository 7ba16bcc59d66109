"""Set the observed rows beside a chosen copula or process, and judge it on them as a whole."""

from itertools import chain

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.inference.checks.evidence import threshold
from jaxinput.inference.checks.misfit import Misfit, judge
from jaxinput.inference.gaps import with_gaps_filled
from jaxinput.inference.methods.base import Fitted
from jaxinput.inference.methods.empirical import independent_rows, memory, stretches
from jaxinput.inference.methods.faint_memory import dispersions
from jaxinput.inference.model_doubt import ModelDoubt
from jaxinput.inference.resampling import EmpiricalPosterior
from jaxinput.inference.rows import Rows
from jaxinput.notes import Note, info
from jaxinput.numerics.arrays import to_device

DOUBT_CODES = ("copula-refuted", "copula-beside-rows", "maybe-autocorrelated")

_LEAST_ROWS = 8
_LEAST_SERIES = 24
# Shorter stretches lose too much at their seams to stand alone.
_MEMORIES_TO_STAND_ALONE = 4


def with_doubt(key: PRNGKeyArray, rows: Rows, fitted: Fitted) -> Fitted:
    is_serial = fitted.posterior.is_serial
    varying = np.count_nonzero(rows.free.signs)
    rival = None
    most_share = 1.0
    spreads = None
    notes = []
    has_copula = not fitted.posterior.gives_rows
    if is_serial and has_copula and rows.table.rows >= _LEAST_SERIES:
        rival = stretches(rows, fitted.latent)
        most_share = 1.0 if rival.length >= _MEMORIES_TO_STAND_ALONE * memory(rows) else 0.5
    elif not is_serial and rows.table.rows >= _LEAST_ROWS:
        rival = independent_rows(rows, fitted.latent) if has_copula and varying > 1 else None
        spreads, notes = dispersions(rows)
    if rival is None and spreads is None:
        return fitted
    misfit = Misfit() if rival is None else _judged(key, rows, fitted)
    if rival is not None:
        notes.append(_verdict(misfit, rival))
    doubt = ModelDoubt(
        rival,
        to_device(misfit.evidence),
        to_device(most_share),
        to_device(True) if misfit.refutes else None,
        None if spreads is None else to_device(spreads),
    )
    return fitted._replace(doubt=doubt, notes=[*fitted.notes, *notes])


def _judged(key: PRNGKeyArray, rows: Rows, fitted: Fitted) -> Misfit:
    """On the table as a whole, and then by the checks of single flaws, which reach more columns."""
    completed = with_gaps_filled(rows, fitted.latent)
    misfit = judge(key, rows, completed, fitted.posterior)
    if not misfit.refutes:
        for flaw in chain(fitted.flaws, completed.checks.flaws(fitted.posterior)):
            if flaw.refutation:
                return Misfit(max(misfit.evidence, threshold(1)), flaw.refutation)
    return misfit


def _verdict(misfit: Misfit, rival: EmpiricalPosterior) -> Note:
    model = "process" if rival.is_serial else "copula"
    each = f"Each output's interval rests on the {model} only as far as the data bear it out."
    if not misfit.refutes:
        said = f"The posterior also holds {rival.in_words}. {each}"
        return info("copula-beside-rows", said, evidence=misfit.evidence)
    return info(
        "copula-refuted",
        f"The data and the fitted {model} disagree: {misfit.reason}. Samples are therefore "
        f"{rival.in_words}. {each} To use it alone, name it with `dependence=…`.",
        evidence=misfit.evidence,
    )
