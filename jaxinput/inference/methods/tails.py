"""Copulas with tail dependence: a Student copula or a vine, as asked or as the data choose.

Both start from the Gaussian copula's chains, whose latent scores complete the table: they put tied
and censored cells in an order, and fill the gaps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.dependence.base import Dependence
from jaxinput.dependence.choice import Either
from jaxinput.dependence.pair_families import FAMILIES
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.checks.evidence import Flaw
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.methods.base import Fitted, RankMethod
from jaxinput.inference.methods.gaussian import fit_gaussian
from jaxinput.inference.methods.student_draws import StudentDraws, fit_student, student_gain
from jaxinput.inference.methods.vine_draws import MOST_EDGES, VineDraws, first_tree_gain, fit_vine
from jaxinput.inference.methods.vine_pairs import RULED_OUT, rank_scores
from jaxinput.inference.ranks import FreeColumns
from jaxinput.notes import Note, Setting, caution, info, read_setting, warning
from jaxinput.numerics.arrays import AnyArray, float_type, to_device
from jaxinput.numerics.streams import exponential
from jaxinput.runtime.text import Block, counted, quoted

# Pseudo-values are kept for about this many pairs of an edge and a row.
_MOST_CELLS = 2**19
_ROWS_ALWAYS_KEPT = 2000
_MOST_COMPLETIONS = 8
_TRIALS = 400

_CLEAR_GAIN = 3.0  # odds of 20 to 1
_CHANCE_TABLES = 20
_CHANCE_ROWS = 500
_CHANCE_DEVIATIONS = 4
_LEAST_ROWS = 20
_LEAST_SUPPORT = 0.05
_LOOSE_SHARE = 0.2


class StudentFit(RankMethod):
    """Fit a Student copula. Its limits are for the Gaussian chains that fill ties and gaps."""

    def _fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        gaussian = fit_gaussian(key, rows, self)
        return _fit_copula(rows, gaussian, len(rows.free.positions), fit_student)


@dataclass(frozen=True)
class VineSelection(RankMethod):
    """Options for fitting a vine, which links the inputs pair by pair and allows joint extremes.

    The Gaussian copula's chains run first. Up to eight of their states put tied and censored cells
    in an order and fill the gaps, and the vine is fitted to the ranks of each by maximum
    likelihood. That understates tail dependence, so a note names the columns in which ties and gaps
    hide a fifth of the order. A Student copula is fitted in the same way.

    The trees are maximum spanning trees of the conditional correlations (Dißmann's method), and are
    the same in every draw. A draw is the fit under its row weights, to first order, with Genest,
    Ghoudi and Rivest's correction for the estimated marginals. In it, every edge takes the family
    that then fits best; the summary lists each family's share of the draws.

    ``quantify`` runs up to 500 draws again with those choices held, and a note gives the share of
    the input uncertainty that they cause. It skips that for costly simulators and the regression.

    Args:
        trees: How many. By default the vine stops after three or more, once neither the next tree
            nor Gaussian pairs on all the rest gain by Akaike's criterion, and at 1,000 edges.
        families: Those that a pair may take, of ``"gaussian"``, ``"student"``, ``"clayton"``,
            ``"gumbel"`` and ``"frank"``.
        effective_draws: As for ``RankGibbs``, for the chains that run first.
        max_sweeps: As for ``RankGibbs``.

    Raises:
        InputError: If a family is unknown, or an option is out of range.
    """

    trees: int | None = None
    families: Sequence[str] = FAMILIES

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trees is not None:
            check_count("The number of trees", self.trees)
        if isinstance(self.families, str) or not isinstance(self.families, Sequence):
            raise InputError(f"families takes a list of names, not {self.families!r}.")
        for family in self.families or [None]:
            check_choice("pair family", family, FAMILIES)

    def _fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        vine = partial(fit_vine, trees=self.trees, allowed=self.families)
        edges = _edge_count(rows.free, self.trees)
        return _fit_copula(rows, fit_gaussian(key, rows, self), edges, vine)


class TailPosterior(DependencePosterior):
    """Draws of a Student copula, of a vine, or of both where the data leave the choice open."""

    matrices: Float[Array, "draws inputs inputs"]
    """The Gaussian chains' draws."""
    rows: Int[Array, " rows"]
    """The rows that were fitted."""
    student: StudentDraws | None
    vine: VineDraws | None
    leader: str = eqx.field(static=True)
    """Which of the two is the point estimate."""

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.leader

    @property
    def parts(self) -> list[StudentDraws | VineDraws]:
        """The copulas that it holds, the point estimate's first."""
        parts = [part for part in (self.student, self.vine) if part is not None]
        return parts[::-1] if self.leader == "vine" else parts

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Dependence:
        weights = exponential(key, self.rows.shape) if weights is None else weights[self.rows]
        chosen = index % len(self.parts[0].gains), weights / weights.sum()
        draws = [part.draw(*chosen) for part in self.parts]
        if len(draws) == 1:
            return draws[0]
        return Either(draws[0], draws[1], self.is_overtaken(*chosen))

    def is_overtaken(self, completion: AnyArray, shares: AnyArray) -> AnyArray:
        leading, other = (part.gain(completion, shares) for part in self.parts)
        return other > leading

    def estimate(self) -> Dependence:
        centres = [part.centre for part in self.parts]
        return centres[0] if len(centres) == 1 else Either(centres[0], centres[1], to_device(False))

    @property
    def correlation(self) -> Array:
        return self.matrices

    def settled(self) -> "TailPosterior":
        leading, *others = self.parts
        parts = [leading.settled(), *(replace(p, gains=0 * p.gains + RULED_OUT) for p in others)]
        named = {"vine" if isinstance(part, VineDraws) else "student": part for part in parts}
        return replace(self, **named)

    def leader_support(self) -> float:
        """The share of draws that are of the point estimate's model."""
        if len(self.parts) == 1:
            return 1.0
        on_host = jax.tree.map(np.asarray, self)
        return 1 - float(np.mean([on_host.is_overtaken(*each) for each in self._trials()]))

    def blocks(self, names: Sequence[str]) -> list[Block]:
        support = self.leader_support()
        blocks = []
        for part, share in zip(self.parts, (support, 1 - support), strict=False):
            draws = "" if share == 1 else f"{share:.0%} of the draws are "
            if isinstance(part, StudentDraws):
                blocks.append(f"{draws or 'The dependence is '}{part.in_words(names)}.")
                continue
            gains = np.asarray(part.gains)
            best = np.hstack([(gains[n] @ shares).argmax(axis=1) for n, shares in self._trials()])
            kinds = (best[:, None] == np.arange(gains.shape[2])[:, None]).mean(axis=-1)
            title = f"{draws}a vine. Its" if draws else "The vine's"
            blocks += [f"{title} first pairs:", part.pair_rows(kinds, names)]
        return [*blocks, *super().blocks(names)]

    def content(self, names: Sequence[str]) -> dict[str, Any]:
        return self.parts[0].content(names) | super().content(names)

    def _trials(self) -> list[tuple[int, np.ndarray]]:
        """For each completion, (rows, trials) weights on which to count what the draws choose."""
        completions = len(self.parts[0].gains)
        generator = np.random.default_rng(0)
        shape = completions, len(self.rows), _TRIALS // completions
        weights = generator.standard_exponential(shape, np.float32)
        return list(enumerate(weights / weights.sum(axis=1, keepdims=True)))


class _CompletedTable(NamedTuple):
    """The free columns, with no ties or gaps."""

    scores: Float[np.ndarray, "completions free rows"]
    rows: np.ndarray
    correlation: np.ndarray


def _completed(gaussian: Fitted, free: FreeColumns, edges: int) -> _CompletedTable:
    """Complete as many rows, as many times, as suits this many edges; once if all are alike."""
    snapshots = np.asarray(gaussian.latent)
    count = min(snapshots.shape[-1], max(_ROWS_ALWAYS_KEPT, _MOST_CELLS // edges))
    rows = np.linspace(0, snapshots.shape[-1] - 1, count).astype(np.int32)
    wanted = np.clip(_MOST_CELLS // (edges * count), 1, _MOST_COMPLETIONS)
    chosen = np.linspace(0, len(snapshots) - 1, wanted).astype(int)
    scores = rank_scores(snapshots[chosen][..., rows])
    matrix = np.asarray(gaussian.posterior.correlation).mean(axis=0, dtype=float)
    matrix = matrix[np.ix_(free.positions, free.positions)]
    # Rounding in float32 can leave near repeats a matrix that is not quite positive.
    matrix += np.eye(len(matrix)) * max(0, 1e-7 - np.linalg.eigvalsh(matrix)[0])
    return _CompletedTable(scores[:1] if (scores == scores[0]).all() else scores, rows, matrix)


def _fit_copula(
    rows: DataSet, gaussian: Fitted, edges: int, fit: Callable[..., StudentDraws | VineDraws]
) -> Fitted:
    """Fit one kind of copula to the table as the Gaussian chains have completed it."""
    if len(rows.free.positions) == 1:
        return gaussian
    data = _completed(gaussian, rows.free, edges)
    draws = fit(data.scores, data.correlation, rows.free)
    parts = (None, draws, "vine") if isinstance(draws, VineDraws) else (draws, None, "student")
    posterior = TailPosterior(gaussian.posterior.correlation, to_device(data.rows), *parts)
    note = info("copula", f"The dependence is {draws.in_words(rows.table.names)}.")
    return _with_copula(gaussian, posterior, rows).noting(note)


def choose_copula(rows: DataSet, fitted: Fitted) -> Fitted:
    """Keep the Gaussian copula unless another clearly predicts the rows better."""
    free = rows.free
    if rows.table.rows < max(_LEAST_ROWS, len(free.positions) + 2):
        return fitted.noting(_kept_note("the rows are too few to tell it from others"))
    data = _completed(fitted, free, _edge_count(free))
    gain = _gain(data.scores[0], data.correlation)
    # The gain by chance takes time to find, and matters only once the other bar is passed.
    bar = max(_CLEAR_GAIN, _chance_gain(data)) if gain > _CLEAR_GAIN else _CLEAR_GAIN
    if not gain > bar:
        return fitted.noting(_kept_note("no other family clearly predicts better"))

    student = fit_student(data.scores, data.correlation, free)
    vine = fit_vine(data.scores, data.correlation, free)
    even = np.full(len(data.rows), 1 / len(data.rows))
    leads = [student.gain(n, even) - vine.gain(n, even) for n in range(len(data.scores))]
    leader = "student" if np.mean(leads) > 0 else "vine"
    trailer = "vine" if leader == "student" else "student"
    matrices = fitted.posterior.correlation
    posterior = TailPosterior(matrices, to_device(data.rows), student, vine, leader)
    if (support := posterior.leader_support()) > 1 - _LEAST_SUPPORT:
        posterior = replace(posterior, **{trailer: None})
    other = {"student": "a Student copula", "vine": "a vine"}[trailer]
    runner_up = f"It also predicts better than {other}"
    if len(posterior.parts) > 1:
        runner_up = f"The data also support {other}, which {1 - support:.0%} of the draws take"
    note = info(
        "dependence-chosen",
        f"The dependence is {posterior.parts[0].in_words(rows.table.names)}. The data clearly "
        f"reject a Gaussian copula: another gains {gain:,.1f} in predictive log density over "
        f"{counted(len(data.rows), 'row')}, where {bar:.1f} is enough. {runner_up}. Overrule with "
        + Setting("dependence")
        + ".",
    )
    return _with_copula(fitted, posterior, rows).noting(note)


def _kept_note(reason: str) -> Note:
    return info("dependence-chosen", f"Chose a Gaussian copula: {reason}.")


def _gain(scores: np.ndarray, correlation: np.ndarray) -> float:
    """The better gain over a Gaussian copula: a Student copula's, or a vine's first tree's."""
    return max(student_gain(scores, correlation), first_tree_gain(scores))


def _chance_gain(data: _CompletedTable) -> float:
    """A gain that Gaussian tables seldom reach. In close columns, extreme ranks match by chance."""
    _, inputs, rows = data.scores.shape
    shape = _CHANCE_TABLES, inputs, min(rows, _CHANCE_ROWS)
    tables = np.linalg.cholesky(data.correlation) @ np.random.default_rng(0).standard_normal(shape)
    gains = [_gain(scores, data.correlation) for scores in rank_scores(tables)]
    return float(np.mean(gains) + _CHANCE_DEVIATIONS * np.std(gains, ddof=1))


def _edge_count(free: FreeColumns, trees: int | None = None) -> int:
    sizes = range(len(free.positions) - 1, 0, -1)
    return sum(sizes[: int(trees)]) if trees else min(sum(sizes), MOST_EDGES)


def _with_copula(gaussian: Fitted, posterior: TailPosterior, rows: DataSet) -> Fitted:
    table = rows.deseasonalised.table
    fitted = gaussian._replace(posterior=jax.tree.map(_to_working_precision, posterior))
    if (used := len(posterior.rows)) < table.rows:
        thinned = caution(
            "rows-thinned",
            f"To bound its cost, the copula is fitted to {used:,} evenly spaced rows of the "
            f"{table.rows:,}, so it is less certain than it need be. Pick fewer "
            + read_setting("columns")
            + ".",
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


def _to_working_precision(leaf: np.ndarray) -> Array:
    return to_device(np.asarray(leaf, float_type() if leaf.dtype.kind == "f" else None))


def _loose_columns(table: Table, positions: Sequence[int]) -> list[str]:
    """The columns with many gaps, or many rows tied at an end."""

    def hidden(column: np.ndarray) -> float:
        ends = max(np.mean(column == end(column)) for end in (np.nanmin, np.nanmax))
        return np.isnan(column).mean() + ends - 1 / len(column)

    return [table.names[i] for i in positions if hidden(table.values[:, i]) >= _LOOSE_SHARE]
