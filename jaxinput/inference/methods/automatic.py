"""Fit the dependence between the columns of independent rows, as the user chose."""

from typing import cast

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri

from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.chains import ChainLimits
from jaxinput.inference.factors.count import choose_factors, full_matrix_gains, normal_scores
from jaxinput.inference.factors.fitting import FactorGibbs, FactorOptions, fit_factor
from jaxinput.inference.free_columns import FreeColumns, free_columns
from jaxinput.inference.gaussian import (
    MOST_INPUTS,
    CensoredRanks,
    GaussianPosterior,
    RankGibbs,
    fit_gaussian,
)
from jaxinput.inference.independent import IndependentPosterior
from jaxinput.inference.posterior import Fitted
from jaxinput.inference.ranks import Ranks, rank
from jaxinput.inference.tails.fitting import StudentFit, choose_tails, fit_tails
from jaxinput.inference.tails.vine_selection import VineSelection
from jaxinput.text import counted, quoted

# Up to this many columns, "auto" sets the full matrix against copulas with tail dependence, and
# beyond it against simpler ones. With few, independence would save little and drop real doubt.
_FEW_INPUTS = 30
_ROWS_FOR_INDEPENDENCE = 100


class Automatic(ChainLimits):
    """The choice ``"auto"``, with limits on whichever chains it runs."""


DependenceChoice = str | RankGibbs | FactorOptions | VineSelection | StudentFit | Automatic

CHAIN_OPTIONS = {
    "auto": Automatic,
    "gaussian": RankGibbs,
    "factor": FactorGibbs,
    "student": StudentFit,
    "vine": VineSelection,
}
DEPENDENCES = (*CHAIN_OPTIONS, "independent")


def fit_dependence(
    key: PRNGKeyArray, table: Table, choice: DependenceChoice, censored: CensoredRanks
) -> Fitted:
    independent = IndependentPosterior(len(table.names)), None, []
    if not isinstance(choice, ChainLimits):
        check_choice("dependence", choice, DEPENDENCES)
        if choice == "independent":
            return independent
    options = choice if isinstance(choice, ChainLimits) else CHAIN_OPTIONS[choice]()
    ranks = [rank(column) for column in table.values.T]
    free = free_columns(table, ranks, censored)
    if not free.positions or len(table.names) == 1:
        return independent

    reasons = []
    if isinstance(options, Automatic) and len(table.names) > _FEW_INPUTS and not censored:
        options, reasons = _better_predictor(table, ranks, free, options)
        if options is None:
            return independent[0], None, reasons
    if isinstance(options, FactorOptions) and len(free.positions) > 1:
        if censored:
            raise InputError(
                f"The factor model cannot allow for the censoring of {quoted(censored)}. Use "
                "--dependence gaussian."
            )
        posterior, convergence, notes = fit_factor(key, table, ranks, free, options)
    else:
        posterior, convergence, notes = fit_gaussian(key, table, free, options, censored)
        gaussian, said = cast(GaussianPosterior, posterior), []
        if len(free.positions) > 1 and isinstance(options, StudentFit | VineSelection):
            posterior, said = fit_tails(table, gaussian, free, options)
        elif isinstance(options, Automatic) and 1 < len(free.positions) <= _FEW_INPUTS:
            posterior, said = choose_tails(table, gaussian, free)
        reasons += said
    return posterior, convergence, [*free.notes, *reasons, *notes]


def _better_predictor(
    table: Table, ranks: list[Ranks], free: FreeColumns, limits: ChainLimits
) -> tuple[ChainLimits | None, list[str]]:
    """Factors, the full matrix or, as None, independence: whichever predicts held-out rows best."""
    if len(free.positions) < 2 or table.rows < 3:
        return limits, []
    scores = normal_scores([ranks[position] for position in free.positions])
    factors, gains = choose_factors(scores)
    if gains.mean() <= 0 and not free.notes and _shows_no_link(scores):
        return None, [
            "The inputs are taken as independent: common factors predict held-out rows no better, "
            "and no pair stands out. Intervals then leave out the chance of weak correlations, "
            "which matter to a total of many inputs. To keep it, use --dependence factor."
        ]
    with_factors = FactorGibbs(factors, **vars(limits))
    model = f"a factor model with {counted(factors, 'factor')}"
    if len(table.names) > MOST_INPUTS:
        return with_factors, [
            f"The dependence is {model}: a full matrix is limited to {MOST_INPUTS} columns, and "
            "more factors predict held-out rows no better. Set their number with --factors."
        ]
    (worse, loser, _), (better, winner, options) = sorted(
        [
            (gains.mean(), model, with_factors),
            (full_matrix_gains(scores).mean(), "a full correlation matrix", limits),
        ],
        key=lambda entry: entry[0],
    )
    return options, [
        f"The dependence is {winner}, which predicts held-out rows better than {loser}: it gains "
        f"{better:.3g} in log density a row over independence, against {worse:.3g}. Overrule with "
        "--dependence."
    ]


def _shows_no_link(scores: np.ndarray) -> bool:
    """Whether neither the strongest correlation nor their mean is beyond chance, at 5% each."""
    rows, inputs = scores.shape
    if rows < _ROWS_FOR_INDEPENDENCE or inputs > MOST_INPUTS:
        return False
    evidence = (scores.T @ scores)[np.triu_indices(inputs, 1)] / np.sqrt(rows)
    is_level = abs(evidence.sum()) < -ndtri(0.025) * np.sqrt(len(evidence))
    return bool(is_level and abs(evidence).max() < -ndtri(0.025 / len(evidence)))
