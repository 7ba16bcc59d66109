"""Turn what the chains of a time series recorded into its posterior, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinput.dependence.autoregressive import Autoregressive, OwnLags, with_autocorrelations
from jaxinput.errors import InputError
from jaxinput.inference.checks.evidence import ratio
from jaxinput.inference.series import own_lag_chain, var_gibbs
from jaxinput.inference.series.posterior import SerialPosterior
from jaxinput.numerics import autoregression
from jaxinput.numerics.arrays import float_type, to_device

_FREQUENCIES = 512


class Draws(NamedTuple):
    """The shifts and scales are of the columns that were sampled, and the rest of all."""

    processes: Autoregressive | OwnLags
    best: Autoregressive | OwnLags
    matrices: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray


def full_draws(recorded: np.ndarray, embedding: np.ndarray) -> Draws:
    """The estimate has the draws' mean correlations: mean coefficients need not be stationary."""
    coefficients, intercepts, innovation = var_gibbs.unpacked(recorded)
    if not coefficients.any(axis=(1, 2, 3)).all():
        raise InputError(
            "No stationary process fits these rows, which drift like a trend or a random walk. Fit "
            "their differences, or use TimeSeries(cross_lags=False)."
        )
    covariances = autoregression.autocovariances(coefficients, innovation, coefficients.shape[1])
    pull = np.eye(innovation.shape[-1]) - coefficients.sum(axis=1)
    means = np.linalg.solve(pull, intercepts[..., None])[..., 0]
    lagged = embedding @ autoregression.as_correlations(covariances) @ embedding.T
    lagged[:, 0] += _constants(embedding)
    scales = np.sqrt(covariances[:, 0].diagonal(axis1=1, axis2=2))
    processes = with_autocorrelations(lagged)
    best = with_autocorrelations(lagged.mean(axis=0))
    return Draws(processes, best, lagged[:, 0], means, scales)


def own_lag_draws(recorded: np.ndarray, embedding: np.ndarray, snapshots: np.ndarray) -> Draws:
    """``snapshots`` are states of the latent scores, along a leading axis.

    Columns also move together through what they share of the past, which this process lacks, so
    the innovations' own correlations would leave a row's too weak. The draws are centred on the
    scores' correlations instead, and vary as the innovations' do, but as widely as a series' must.
    """
    partials, means, scales, factors = own_lag_chain.unpacked(recorded)
    frequencies = max(_FREQUENCIES, 8 * partials.shape[1])
    mean_partials = partials.mean(axis=0)
    observed = np.mean([np.atleast_2d(np.corrcoef(scores)) for scores in snapshots], axis=0)
    widening = np.sqrt(autoregression.correlation_inflation(mean_partials, frequencies))
    mean_matrix = sum(factor.astype(float) @ factor.T for factor in factors) / len(factors)
    originals = np.eye(len(embedding), dtype=embedding.dtype)[np.abs(embedding).argmax(axis=0)]

    def matched(own: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factor that comes nearest to these correlations, and those that it gives."""
        alike = autoregression.own_autocorrelations(own, 0, frequencies)[0]
        needed = np.clip(wanted / np.where(np.abs(alike) > 1e-6, alike, np.inf), -1, 1)
        factor = autoregression.symmetric_root(needed)
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        given = embedding @ (alike * (factor @ factor.T)) @ embedding.T
        return embedding @ factor @ originals + _constants(embedding), given + _constants(embedding)

    # One draw at a time, since all their spectra together would not fit in memory.
    roots, matrices = np.empty((2, len(factors), len(embedding), len(embedding)), float_type())
    for at, factor in enumerate(factors):
        wanted = observed + widening * (factor.astype(float) @ factor.T - mean_matrix)
        np.fill_diagonal(wanted, 1)
        roots[at], matrices[at] = matched(partials[at], wanted)
    copies = np.abs(embedding).T
    best = OwnLags(
        to_device(mean_partials @ copies), to_device(matched(mean_partials, observed)[0])
    )
    return Draws(
        OwnLags(to_device(partials @ copies), to_device(roots)), best, matrices, means, scales
    )


def as_posterior(
    draws: Draws,
    embedding: np.ndarray,
    scores: np.ndarray,
    seen: np.ndarray,
    season: np.ndarray,
    corrected: Sequence[int],
) -> SerialPosterior:
    """``scores`` is one state of the latent scores, as (sampled columns, rows)."""
    sums, counts = (
        np.stack([np.bincount(season, row) for row in x]) for x in (scores * seen, seen)
    )
    centred = (scores - ratio(sums, counts)[:, season]) * seen
    standard = ratio(centred, np.sqrt((centred**2).sum(axis=1) / seen.sum(axis=1))[:, None])
    # Where gaps hide a high or a low spell, the draws agree that the observed cells are off centre.
    # That moves the marginals that are ``corrected``, and in the others counts as doubt, both ways.
    signs = np.resize([1, -1], len(draws.shifts))[:, None].repeat(len(embedding), axis=1)
    signs[:, corrected] = 1
    copies = np.abs(embedding)
    return SerialPosterior(
        processes=draws.processes,
        best=draws.best,
        matrices=to_device(draws.matrices),
        shifts=to_device(signs * (draws.shifts @ embedding.T)),
        scales=to_device(draws.scales @ copies.T + ~copies.any(axis=1)),
        scores=to_device(embedding @ standard),
        seen=to_device(copies @ seen > 0),
        season=to_device(season.astype(np.int32)),
        seasons=int(season.max()) + 1,
    )


def _constants(embedding: np.ndarray) -> np.ndarray:
    return np.diag(~embedding.any(axis=1))
