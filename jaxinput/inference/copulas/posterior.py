"""The posterior of a Student copula, a vine, or both where the data leave the choice open.

Both start from the Gaussian copula's chains, whose latent scores complete the table: they put tied
and censored cells in an order, and fill the gaps.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.dependence.either import Either
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.copulas.pseudo_values import RULED_OUT, rank_scores
from jaxinput.inference.copulas.student import StudentDraws
from jaxinput.inference.copulas.vine import VineDraws
from jaxinput.inference.copulas.wording import pair_rows, student_words, vine_content, vine_words
from jaxinput.inference.free_columns import FreeColumns
from jaxinput.inference.gaussian import GaussianPosterior
from jaxinput.numerics.arrays import AnyArray, to_device
from jaxinput.numerics.streams import exponential
from jaxinput.runtime.text import Block

# Pseudo-values are kept for about this many pairs of an edge and a row.
_MOST_CELLS = 2**19
_LEAST_ROWS = 2000
_MOST_COMPLETIONS = 8
_TRIALS = 400


class TailPosterior(DependencePosterior):
    matrices: Float[Array, "draws inputs inputs"]
    """The Gaussian chains' draws."""
    rows: Int[Array, " rows"]
    """Those that were fitted."""
    student: StudentDraws | None
    vine: VineDraws | None
    leader: str = eqx.field(static=True)
    """Which of the two is the point estimate."""

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.leader

    @property
    def parts(self) -> list[StudentDraws | VineDraws]:
        """The leader first."""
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

    def in_words(self, names: Sequence[str]) -> str:
        leader = self.parts[0]
        return vine_words(leader, names) if isinstance(leader, VineDraws) else student_words(leader)

    def blocks(self, names: Sequence[str]) -> list[Block]:
        support = self.leader_support()
        blocks = []
        for part, share in zip(self.parts, (support, 1 - support), strict=False):
            draws = "" if share == 1 else f"{share:.0%} of the draws are "
            if isinstance(part, StudentDraws):
                blocks.append(f"{draws or 'The dependence is '}{student_words(part)}.")
                continue
            gains = np.asarray(part.gains)
            best = np.hstack([(gains[n] @ shares).argmax(axis=1) for n, shares in self._trials()])
            kinds = (best[:, None] == np.arange(gains.shape[2])[:, None]).mean(axis=-1)
            title = f"{draws}a vine. Its" if draws else "The vine's"
            blocks += [f"{title} first pairs:", pair_rows(part, kinds, names)]
        return [*blocks, *super().blocks(names)]

    def content(self, names: Sequence[str]) -> dict[str, Any]:
        if isinstance(leader := self.parts[0], VineDraws):
            return vine_content(leader, names) | super().content(names)
        return {"degrees": float(leader.centre.degrees)} | super().content(names)

    def _trials(self) -> list[tuple[int, np.ndarray]]:
        """For each completion, (rows, trials) weights on which to count what the draws choose."""
        completions = len(self.parts[0].gains)
        generator = np.random.default_rng(0)
        shape = completions, len(self.rows), _TRIALS // completions
        weights = generator.standard_exponential(shape, np.float32)
        return list(enumerate(weights / weights.sum(axis=1, keepdims=True)))


class Completed(NamedTuple):
    """The free columns, with no ties or gaps."""

    scores: Float[np.ndarray, "completions free rows"]
    rows: np.ndarray
    correlation: np.ndarray


def completed(gaussian: GaussianPosterior, free: FreeColumns, edges: int) -> Completed:
    """As many rows and completions as suit this many edges; one completion if all are alike."""
    snapshots = np.asarray(gaussian.scores)
    count = min(snapshots.shape[-1], max(_LEAST_ROWS, _MOST_CELLS // edges))
    rows = np.linspace(0, snapshots.shape[-1] - 1, count).astype(np.int32)
    wanted = np.clip(_MOST_CELLS // (edges * count), 1, _MOST_COMPLETIONS)
    chosen = np.linspace(0, len(snapshots) - 1, wanted).astype(int)
    scores = rank_scores(snapshots[np.ix_(chosen, np.array(free.positions), rows)])
    matrix = np.asarray(gaussian.matrices).mean(axis=0, dtype=float)
    matrix = matrix[np.ix_(free.positions, free.positions)]
    # Rounding in float32 can leave near repeats a matrix that is not quite positive.
    matrix += np.eye(len(matrix)) * max(0, 1e-7 - np.linalg.eigvalsh(matrix)[0])
    return Completed(scores[:1] if (scores == scores[0]).all() else scores, rows, matrix)
