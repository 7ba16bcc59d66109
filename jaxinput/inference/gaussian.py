"""The posterior of a full Gaussian correlation matrix, from the rank likelihood."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.dependence.gaussian import Gaussian
from jaxinput.errors import InputError
from jaxinput.execution.compiling import shared_size
from jaxinput.inference.censored_ranks import CensoredSampler, Spans, rank_intervals
from jaxinput.inference.chains import BLOCK, CHAINS, ChainLimits, Trace, run_chains, stored_place
from jaxinput.inference.free_columns import FreeColumns
from jaxinput.inference.posterior import DependencePosterior, Fitted, RowWeights
from jaxinput.inference.rank_gibbs import RankSampler
from jaxinput.inference.ranks import Ranks, rank
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.matrices import correlation_factor, product

CensoredRanks = Mapping[str, tuple[Ranks, Spans]]

MOST_INPUTS = 300


class RankGibbs(ChainLimits):
    """Options for fitting a full matrix: ``effective_draws`` and ``max_sweeps``."""


class GaussianPosterior(DependencePosterior):
    matrices: Float[Array, "draws inputs inputs"]
    scores: Float[Array, "snapshots inputs rows"]

    name: ClassVar[str] = "gaussian"

    @staticmethod
    def from_trace(trace: Trace) -> "GaussianPosterior":
        return GaussianPosterior(*(part.reshape(-1, *part.shape[2:]) for part in trace))

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Gaussian:
        if weights is None:
            matrix = self.matrices[stored_place(index, len(self.matrices))]
            return Gaussian(correlation_factor(matrix))
        scores = self.scores[stored_place(index, len(self.scores))]
        centred = scores - (scores * weights).sum(axis=1, keepdims=True) / weights.sum()
        return Gaussian(correlation_factor(product(centred * weights, centred.T)))

    def estimate(self) -> Gaussian:
        return Gaussian(correlation_factor(self.matrices.mean(axis=0)))

    @property
    def correlation(self) -> Array:
        return self.matrices


def fit_gaussian(
    key: PRNGKeyArray,
    table: Table,
    free: FreeColumns,
    limits: ChainLimits,
    censored: CensoredRanks,
) -> Fitted:
    """Run the chains on the columns that vary in their own way, then put the others back."""
    if len(table.names) > MOST_INPUTS:
        raise InputError(
            f"A full correlation matrix is limited to {MOST_INPUTS} columns, and this table has "
            f"{len(table.names):,}. Pick fewer with --columns, or use --dependence factor."
        )
    if len(free.positions) == 1:
        # Nothing is left to estimate, and any scores give the twins' correlations.
        trace = Trace(np.ones((1, CHAINS * BLOCK, 1, 1)), np.arange(table.rows)[None, None, None])
        convergence, notes = None, []
    else:
        sampler = _sampler(table, free.positions, censored)
        cells = len(free.positions) * table.rows
        trace, convergence, notes = run_chains(sampler, key, limits, cells)
    embedding, constants = free.embedding, np.diag(free.signs == 0)
    scores = trace.scores[..., : table.rows]
    trace = Trace(embedding @ trace.draws @ embedding.T + constants, embedding @ scores)
    return jax.tree.map(to_device, GaussianPosterior.from_trace(trace)), convergence, notes


def _sampler(table: Table, free: list[int], censored: CensoredRanks) -> RankSampler:
    def stacked(columns: list[Any]) -> Any:
        return jax.tree.map(lambda *rows: to_device(np.stack(rows)), *columns)

    if not censored:
        # Rows that are all gaps leave the posterior as it is.
        padding = (0, 0), (0, shared_size(table.rows) - table.rows)
        columns = np.pad(table.values.T[free], padding, constant_values=np.nan)
        return RankSampler(stacked(list(map(rank, columns))))
    names = [table.names[i] for i in free]
    orders = [censored.get(n) or rank_intervals(np.stack([table[n]] * 2), True) for n in names]
    return CensoredSampler(*stacked(orders))
