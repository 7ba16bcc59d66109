"""Go on from a Gaussian copula to a Student copula or a vine, as asked or as the data say."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxinput.data.table import Table
from jaxinput.inference.chains import ChainLimits
from jaxinput.inference.free_columns import FreeColumns
from jaxinput.inference.gaussian import GaussianPosterior
from jaxinput.inference.posterior import DependencePosterior
from jaxinput.inference.tails.posterior import Completed, TailPosterior, completed
from jaxinput.inference.tails.pseudo_values import rank_scores
from jaxinput.inference.tails.student import fit_student, student_gain
from jaxinput.inference.tails.support import leader_support
from jaxinput.inference.tails.vine import fit_vine
from jaxinput.inference.tails.vine_selection import MOST_EDGES, VineSelection, first_tree
from jaxinput.inference.tails.wording import model_words
from jaxinput.numerics.arrays import float_type, to_device
from jaxinput.text import counted, quoted

_CLEAR_GAIN = 3.0  # odds of 20 to 1
_CHANCE_TABLES, _CHANCE_ROWS, _CHANCE_DEVIATIONS = 20, 500, 4
_LEAST_ROWS = 20
_LEAST_SUPPORT = 0.05
_LOOSE_SHARE = 0.2

Chosen = tuple[DependencePosterior, list[str]]


class StudentFit(ChainLimits):
    """The choice ``"student"``, with limits on the chains that fill ties and gaps."""


def fit_tails(
    table: Table,
    gaussian: GaussianPosterior,
    free: FreeColumns,
    options: StudentFit | VineSelection,
) -> Chosen:
    if isinstance(options, VineSelection):
        data = completed(gaussian, free, _edges(free, options.trees))
        parts = None, fit_vine(data.scores, data.correlation, free, options), "vine"
    else:
        data = completed(gaussian, free, len(free.positions))
        parts = fit_student(data.scores, data.correlation, free), None, "student"
    posterior = TailPosterior(gaussian.matrices, to_device(data.rows), *parts)
    said = f"The dependence is {model_words(posterior, table.names)}."
    return _on_device(posterior), [said, *_caveats(table, free, data)]


def choose_tails(table: Table, gaussian: GaussianPosterior, free: FreeColumns) -> Chosen:
    """Keep the Gaussian copula unless another clearly predicts the rows better."""
    if table.rows < max(_LEAST_ROWS, len(free.positions) + 2):
        return gaussian, ["Chose a Gaussian copula: the rows are too few to tell it from others."]
    data = completed(gaussian, free, _edges(free))
    gain, bar = _gain(data.scores[0], data.correlation), _CLEAR_GAIN
    if not gain > bar or not gain > (bar := max(bar, _chance_gain(data))):
        return gaussian, ["Chose a Gaussian copula: no other family clearly predicts better."]

    student = fit_student(data.scores, data.correlation, free)
    vine = fit_vine(data.scores, data.correlation, free, VineSelection())
    even = np.full(len(data.rows), 1 / len(data.rows))
    student_lead = np.mean(
        [student.gain(n, even) - vine.gain(n, even) for n in range(len(data.scores))]
    )
    leader = "student" if student_lead > 0 else "vine"
    posterior = TailPosterior(gaussian.matrices, to_device(data.rows), student, vine, leader)
    if (support := leader_support(posterior)) > 1 - _LEAST_SUPPORT:
        posterior = dataclasses.replace(posterior, **{_other(leader): None})
    other = {"student": "a Student copula", "vine": "a vine"}[_other(leader)]
    rival = f"It also predicts better than {other}"
    if len(posterior.parts) > 1:
        rival = f"The data also support {other}, which {1 - support:.0%} of the draws take"
    said = (
        f"The dependence is {model_words(posterior, table.names)}. The data clearly reject a "
        f"Gaussian copula: another gains {gain:,.1f} in predictive log density over "
        f"{counted(len(data.rows), 'row')}, where {bar:.1f} is enough. {rival}. Overrule "
        "with --dependence."
    )
    return _on_device(posterior), [said, *_caveats(table, free, data)]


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


def _edges(free: FreeColumns, trees: int | None = None) -> int:
    sizes = range(len(free.positions) - 1, 0, -1)
    return sum(sizes[: int(trees)]) if trees else min(sum(sizes), MOST_EDGES)


def _on_device(posterior: TailPosterior) -> TailPosterior:
    def moved(leaf: np.ndarray) -> jax.Array:
        return to_device(np.asarray(leaf, float_type() if leaf.dtype.kind == "f" else None))

    return jax.tree.map(moved, posterior)


def _caveats(table: Table, free: FreeColumns, data: Completed) -> Iterator[str]:
    if len(data.rows) < table.rows:
        yield (
            f"To bound its cost, the copula is fitted to {len(data.rows):,} evenly spaced rows of "
            f"the {table.rows:,}, so it is less certain than it need be. Pick fewer --columns."
        )
    if loose := _loose_columns(table, free.positions):
        yield (
            f"Ties and gaps hide much of the order in {quoted(loose)}. A Gaussian copula fills it "
            "in, so their tail dependence may be understated."
        )


def _loose_columns(table: Table, positions: Sequence[int]) -> list[str]:
    """Those with many gaps, or many rows tied at an end."""

    def hidden(column: np.ndarray) -> float:
        ends = max(np.mean(column == end(column)) for end in (np.nanmin, np.nanmax))
        return np.isnan(column).mean() + ends - 1 / len(column)

    return [table.names[i] for i in positions if hidden(table.values[:, i]) >= _LOOSE_SHARE]
