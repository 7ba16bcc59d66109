"""Go on from a Gaussian copula to a Student copula or a vine, as asked or as the data say."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np

from jaxinput.data.table import Table
from jaxinput.inference.checks.evidence import Flaw
from jaxinput.inference.copulas.posterior import Completed, TailPosterior, completed
from jaxinput.inference.copulas.pseudo_values import rank_scores
from jaxinput.inference.copulas.student import StudentDraws, fit_student, student_gain
from jaxinput.inference.copulas.vine import VineDraws, fit_vine
from jaxinput.inference.copulas.vine_selection import MOST_EDGES, first_tree
from jaxinput.inference.free_columns import FreeColumns
from jaxinput.inference.gaussian import GaussianPosterior
from jaxinput.inference.methods.base import Fitted
from jaxinput.inference.rows import Rows
from jaxinput.notes import Note, caution, info, warning
from jaxinput.numerics.arrays import float_type, to_device
from jaxinput.runtime.text import counted, quoted

_CLEAR_GAIN = 3.0  # odds of 20 to 1
_CHANCE_TABLES = 20
_CHANCE_ROWS = 500
_CHANCE_DEVIATIONS = 4
_LEAST_ROWS = 20
_LEAST_SUPPORT = 0.05
_LOOSE_SHARE = 0.2


def fit_copula(
    rows: Rows, gaussian: Fitted, edges: int, fit: Callable[..., StudentDraws | VineDraws]
) -> Fitted:
    """Fit one kind of copula to the table as the Gaussian chains have completed it."""
    if len(rows.free.positions) == 1:
        return gaussian
    chains = cast(GaussianPosterior, gaussian.posterior)
    data = completed(chains, rows.free, edges)
    draws = fit(data.scores, data.correlation, rows.free)
    parts = (None, draws, "vine") if isinstance(draws, VineDraws) else (draws, None, "student")
    posterior = TailPosterior(chains.matrices, to_device(data.rows), *parts)
    said = info("copula", f"The dependence is {posterior.in_words(rows.table.names)}.")
    return _with_copula(gaussian, posterior, rows).noting(said)


def choose_copula(rows: Rows, fitted: Fitted) -> Fitted:
    """Keep the Gaussian copula unless another clearly predicts the rows better."""
    table = rows.table
    free = rows.free
    gaussian = cast(GaussianPosterior, fitted.posterior)
    if table.rows < max(_LEAST_ROWS, len(free.positions) + 2):
        return fitted.noting(_kept_note("the rows are too few to tell it from others"))
    data = completed(gaussian, free, edge_count(free))
    gain = _gain(data.scores[0], data.correlation)
    bar = _CLEAR_GAIN
    if not gain > bar or not gain > (bar := max(bar, _chance_gain(data))):
        return fitted.noting(_kept_note("no other family clearly predicts better"))

    student = fit_student(data.scores, data.correlation, free)
    vine = fit_vine(data.scores, data.correlation, free)
    even = np.full(len(data.rows), 1 / len(data.rows))
    student_lead = np.mean(
        [student.gain(n, even) - vine.gain(n, even) for n in range(len(data.scores))]
    )
    leader = "student" if student_lead > 0 else "vine"
    posterior = TailPosterior(gaussian.matrices, to_device(data.rows), student, vine, leader)
    if (support := posterior.leader_support()) > 1 - _LEAST_SUPPORT:
        posterior = dataclasses.replace(posterior, **{_other(leader): None})
    other = {"student": "a Student copula", "vine": "a vine"}[_other(leader)]
    rival = f"It also predicts better than {other}"
    if len(posterior.parts) > 1:
        rival = f"The data also support {other}, which {1 - support:.0%} of the draws take"
    said = info(
        "dependence-chosen",
        f"The dependence is {posterior.in_words(table.names)}. The data clearly reject a "
        f"Gaussian copula: another gains {gain:,.1f} in predictive log density over "
        f"{counted(len(data.rows), 'row')}, where {bar:.1f} is enough. {rival}. Overrule "
        "with `dependence=…`.",
    )
    return _with_copula(fitted, posterior, rows).noting(said)


def _kept_note(reason: str) -> Note:
    return info("dependence-chosen", f"Chose a Gaussian copula: {reason}.")


def _gain(scores: np.ndarray, correlation: np.ndarray) -> float:
    """Over the Gaussian copula, by a Student copula or by a vine's first tree."""
    return max(student_gain(scores, correlation), first_tree(scores).evidence)


def _chance_gain(data: Completed) -> float:
    """What like Gaussian tables hardly reach. In close columns, extreme ranks match by chance."""
    _, inputs, rows = data.scores.shape
    shape = _CHANCE_TABLES, inputs, min(rows, _CHANCE_ROWS)
    tables = np.linalg.cholesky(data.correlation) @ np.random.default_rng(0).standard_normal(shape)
    gains = [_gain(scores, data.correlation) for scores in rank_scores(tables)]
    return float(np.mean(gains) + _CHANCE_DEVIATIONS * np.std(gains, ddof=1))


def _other(name: str) -> str:
    return "vine" if name == "student" else "student"


def edge_count(free: FreeColumns, trees: int | None = None) -> int:
    sizes = range(len(free.positions) - 1, 0, -1)
    return sum(sizes[: int(trees)]) if trees else min(sum(sizes), MOST_EDGES)


def _on_device(posterior: TailPosterior) -> TailPosterior:
    def moved(leaf: np.ndarray) -> jax.Array:
        return to_device(np.asarray(leaf, float_type() if leaf.dtype.kind == "f" else None))

    return jax.tree.map(moved, posterior)


def _with_copula(gaussian: Fitted, posterior: TailPosterior, rows: Rows) -> Fitted:
    table = rows.deseasonalised.table
    fitted = gaussian._replace(posterior=_on_device(posterior))
    if (used := len(posterior.rows)) < table.rows:
        thinned = caution(
            "rows-thinned",
            f"To bound its cost, the copula is fitted to {used:,} evenly spaced rows of the "
            f"{table.rows:,}, so it is less certain than it need be. Pick fewer "
            "`read_table(columns=…)`.",
            rows=used,
        )
        fitted = fitted.noting(thinned)
    if loose := _loose_columns(table, rows.free.positions):
        hidden = warning(
            "tails-hidden",
            f"Ties and gaps hide much of the order in {quoted(loose)}. A Gaussian copula fills "
            "it in, so their tail dependence may be understated.",
            columns=tuple(loose),
        )
        fitted = fitted._replace(flaws=[Flaw(hidden)])
    return fitted


def _loose_columns(table: Table, positions: Sequence[int]) -> list[str]:
    """Those with many gaps, or many rows tied at an end."""

    def hidden(column: np.ndarray) -> float:
        ends = max(np.mean(column == end(column)) for end in (np.nanmin, np.nanmax))
        return np.isnan(column).mean() + ends - 1 / len(column)

    return [table.names[i] for i in positions if hidden(table.values[:, i]) >= _LOOSE_SHARE]
