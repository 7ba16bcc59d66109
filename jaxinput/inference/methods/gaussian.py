"""Fit a full Gaussian correlation matrix, by the rank likelihood."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.execution.compiling import shared_size
from jaxinput.inference.censored_ranks import CensoredSampler, rank_intervals
from jaxinput.inference.chains import BLOCK, CHAINS, ChainLimits, Convergence, Trace, run_chains
from jaxinput.inference.gaussian import MOST_INPUTS, GaussianPosterior
from jaxinput.inference.methods.base import Fitted
from jaxinput.inference.methods.rank_likelihood import RankMethod
from jaxinput.inference.rank_gibbs import RankSampler
from jaxinput.inference.ranks import rank
from jaxinput.inference.rows import Rows
from jaxinput.inference.series.latent import Intervals
from jaxinput.inference.series.own_lag_chain import OwnLagSampler, unpacked
from jaxinput.notes import Note
from jaxinput.numerics.arrays import to_device


class RankGibbs(RankMethod):
    """Options for fitting a full matrix: ``effective_draws`` and ``max_sweeps``."""

    def _fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        free, is_narrow = rows.free, len(rows.table.names) <= MOST_INPUTS
        if not rows.is_stratified or len(free.positions) == 1 or not is_narrow:
            return fit_gaussian(key, rows, self)
        # Ranks in different seasons cannot be compared, so this is a series of order 0.
        sampler = OwnLagSampler(Intervals.from_shares(*rows.shares(free.positions)), 0)
        cells = 2 * len(free.positions) * rows.table.rows
        trace, convergence, notes = run_chains(sampler, key, self, cells)
        factors = unpacked(trace.draws)[-1]
        return _fitted(rows, trace._replace(draws=factors @ factors.mT), convergence, notes)


def fit_gaussian(key: PRNGKeyArray, rows: Rows, limits: ChainLimits) -> Fitted:
    """Run the chains on the columns that vary in their own way, then put the others back."""
    table, free = rows.table, rows.free
    if len(table.names) > MOST_INPUTS:
        raise InputError(
            f"A full correlation matrix is limited to {MOST_INPUTS} columns, and this table has "
            f"{len(table.names):,}. Pick fewer with `read_table(columns=…)`, or use "
            '`dependence="factor"`.'
        )
    if len(free.positions) == 1:
        # Nothing is left to estimate, and any scores give the twins' correlations.
        trace = Trace(np.ones((1, CHAINS * BLOCK, 1, 1)), np.arange(table.rows)[None, None, None])
        convergence, notes = None, []
    else:
        sampler = _sampler(rows.deseasonalised, free.positions)
        cells = len(free.positions) * table.rows
        trace, convergence, notes = run_chains(sampler, key, limits, cells)
    return _fitted(rows, trace, convergence, notes)


def _fitted(rows: Rows, trace: Trace, convergence: Convergence | None, notes: list[Note]) -> Fitted:
    embedding, constants = rows.free.embedding, np.diag(rows.free.signs == 0)
    scores = trace.scores[..., : rows.table.rows]
    trace = Trace(embedding @ trace.draws @ embedding.T + constants, embedding @ scores)
    posterior = jax.tree.map(to_device, GaussianPosterior.from_trace(trace))
    return Fitted(posterior, convergence, notes, scores.reshape(-1, *scores.shape[2:]))


def _sampler(rows: Rows, free: list[int]) -> RankSampler:
    table = rows.table

    def stacked(columns: list[Any]) -> Any:
        return jax.tree.map(lambda *rows: to_device(np.stack(rows)), *columns)

    if not rows.bounds:
        # Rows that are all gaps leave the posterior as it is.
        padding = (0, 0), (0, shared_size(table.rows) - table.rows)
        columns = np.pad(table.values.T[free], padding, constant_values=np.nan)
        return RankSampler(stacked(list(map(rank, columns))))
    names = [table.names[i] for i in free]
    bounds = [rows.bounds.get(name, np.stack([table[name]] * 2)) for name in names]
    orders = list(
        map(rank_intervals, bounds, [n in rows.discrete or n not in rows.bounds for n in names])
    )
    return CensoredSampler(*stacked(orders))
