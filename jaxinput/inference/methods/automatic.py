"""Choose among the other dependence methods, and say why.

Rows are a series if the checks find autocorrelation at lag 1 or 2, or a cycle of under 32 rows.
Sorted rows, a trend alone and columns that repeat exactly do not count. A lag-1 correlation of 0.3
or more counts at a false-alarm rate of 1%, since ignoring it makes an interval a quarter too short.

Of up to 30 columns, a Gaussian copula is set against a Student copula and a vine's first tree, by
the log likelihood less 1 a parameter. It is kept unless the gain exceeds 3, and exceeds the mean
gain on 20 like Gaussian tables by four deviations. Then both others are fitted, each draw takes the
better, and one that under 5% of the draws take is dropped.

Where chains do not converge, the observed rows are the dependence.
"""

from jaxtyping import PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.inference.chains import NotConvergedError
from jaxinput.inference.checks.rows import copied_rows
from jaxinput.inference.methods.base import (
    DependenceMethod,
    Fitted,
    Independence,
    IndependentPosterior,
    RankMethod,
)
from jaxinput.inference.methods.candidates import with_candidates
from jaxinput.inference.methods.empirical import (
    independent_rows,
    memories,
    neighbours_scores,
    stretches,
)
from jaxinput.inference.methods.factor import FactorGibbs
from jaxinput.inference.methods.factor_count import choose_factors, full_matrix_gains, normal_scores
from jaxinput.inference.methods.gaussian import MOST_INPUTS, RankGibbs, fit_gaussian
from jaxinput.inference.methods.series_notes import thin_series_notes
from jaxinput.inference.methods.tails import choose_copula
from jaxinput.inference.methods.time_series import TimeSeries
from jaxinput.inference.rows import Rows
from jaxinput.notes import Note, Setting, info
from jaxinput.runtime.text import counted

# Up to this many columns, "auto" sets the full matrix against copulas with tail dependence, and
# beyond it against factors.
_FEW_INPUTS = 30
_LONG_LOG = 100_000


class Automatic(RankMethod):
    """Its limits are for whichever chains it runs."""

    def fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        if rows.table.counts is not None:
            return _of_counted_rows(key, rows)
        if rows.is_group:
            return self._chosen(key, rows)
        _refuse_copied_rows(rows)
        if rows.is_of_log and rows.table.rows > _LONG_LOG and not rows.bounds:
            # Chains would take minutes, and so many rows have shown whatever a copula could add.
            return _of_observed_rows(rows, f"With over {_LONG_LOG:,} rows")
        if len(rows.table.names) > MOST_INPUTS and rows.patterns.is_series and not rows.bounds:
            return _of_observed_rows(rows, f"For a series of over {MOST_INPUTS} columns")
        try:
            chosen = self._chosen(key, rows)
        except NotConvergedError:
            # Only chains can put censored cells in order.
            if rows.bounds:
                raise
            chosen = _of_observed_rows(rows, "Since the chains of a copula did not converge")
        return with_candidates(key, rows, chosen)

    def _chosen(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        if len(rows.table.names) <= MOST_INPUTS:
            if rows.patterns.is_series:
                return TimeSeries(max_sweeps=self.max_sweeps).fit(key, rows)
            if rows.is_stratified:
                return RankGibbs(**vars(self)).fit(key, rows)
        if len(rows.table.names) <= _FEW_INPUTS or rows.bounds:
            return super().fit(key, rows)
        method, notes = _better_predictor(rows, self)
        return (super() if method is self else method).fit(key, rows).noting(*notes)

    def _fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        gaussian = fit_gaussian(key, rows, self)
        return (
            choose_copula(rows, gaussian)
            if 1 < len(rows.free.positions) <= _FEW_INPUTS
            else gaussian
        )


def _of_counted_rows(key: PRNGKeyArray, rows: Rows) -> Fitted:
    """Chains need a score for each observation, and with so many a copula could add little."""
    if len(rows.table.names) == 1:
        return Independence().fit(key, rows)
    text = "The dependence is that of the frequency table's own rows."
    note = info("dependence-chosen", f"{text} For a copula, give " + Setting("dependence") + ".")
    return Fitted(independent_rows(rows, None), None, [note])


def _of_observed_rows(rows: Rows, reason: str) -> Fitted:
    is_series = rows.patterns.is_series
    if len(rows.table.names) == 1 and not is_series:
        return Fitted(IndependentPosterior(1))
    latent = neighbours_scores(rows, in_time=is_series)
    posterior = (stretches if is_series else independent_rows)(rows, latent)
    text = f"{reason}, the dependence is that of {posterior.in_words}."
    if latent is not None:
        text += " Their gaps are filled from like rows."
    notes = [info("dependence-chosen", text)]
    if is_series:
        notes += thin_series_notes(rows.table.names, rows.table.rows / memories(rows))
    return Fitted(posterior, None, notes, latent)


def _refuse_copied_rows(rows: Rows) -> None:
    """Copies would count as evidence. A log's schedule may repeat, and so may a stated season."""
    if not rows.is_of_log and rows.seasons is None and (length := copied_rows(rows.table)):
        raise InputError(
            f"The table is its first {length:,} rows over and over, which would make intervals too "
            "narrow. Keep one copy or, if each row is an observation of its own, say so with "
            + Setting("dependence", "empirical")
            + "."
        )


def _better_predictor(rows: Rows, limits: Automatic) -> tuple[DependenceMethod, list[Note]]:
    """Factors or the full matrix: whichever predicts held-out rows best."""
    table = rows.table
    free = rows.free
    if len(free.positions) < 2 or table.rows < 3:
        return limits, []
    scores = normal_scores([rows.ranks[position] for position in free.positions])
    factors, gains = choose_factors(scores)
    # Independence would leave out the doubt about weak correlations, which add up in a total.
    if gains.mean() <= 0 and len(table.names) <= min(MOST_INPUTS, table.rows / 2):
        text = "The dependence is a full correlation matrix, since common factors predict nothing."
        return limits, [info("dependence-chosen", text)]
    with_factors = FactorGibbs(factors, **vars(limits))
    model = f"a factor model with {counted(factors, 'factor')}"
    if len(table.names) > MOST_INPUTS:
        return with_factors, [
            info(
                "dependence-chosen",
                f"The dependence is {model}: a full matrix is limited to {MOST_INPUTS} columns, "
                "and more factors predict held-out rows no better. Set their number with "
                + Setting("factors", call="FactorGibbs")
                + ".",
            )
        ]
    (worse, loser, _), (better, winner, options) = sorted(
        [
            (gains.mean(), model, with_factors),
            (full_matrix_gains(scores).mean(), "a full correlation matrix", limits),
        ],
        key=lambda entry: entry[0],
    )
    return options, [
        info(
            "dependence-chosen",
            f"The dependence is {winner}, which predicts held-out rows better than {loser}: it "
            f"gains {better:.3g} in log density a row over independence, against {worse:.3g}. "
            "Overrule with " + Setting("dependence") + ".",
        )
    ]
