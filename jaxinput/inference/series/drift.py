"""Widen the doubt about a series' level, where it drifts more slowly than the process can."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtri

from jaxinput.dependence.autoregressive import Autoregressive, OwnLags
from jaxinput.inference.checks.evidence import FALSE_ALARM_RATE, ratio
from jaxinput.inference.series.own_lag_chain import block_rows
from jaxinput.inference.series.posterior import SerialPosterior
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.autoregression import own_coefficients

_STRETCHES = 12
_LEAST_EXCESS = 2.0


def with_slow_drift(posterior: SerialPosterior, scores: np.ndarray) -> SerialPosterior:
    """``scores`` is one state of the latent scores, with the gaps filled in."""
    excess = _excess_variance(posterior.best, scores)
    shifts = np.asarray(posterior.shifts)
    widened = shifts + (np.sqrt(excess) - 1) * (shifts - shifts.mean(axis=0))
    return replace(posterior, shifts=to_device(widened))


def _excess_variance(process: Autoregressive | OwnLags, scores: np.ndarray) -> np.ndarray:
    """How many times more the errors' means vary over long stretches than the draws suppose."""
    order = process.order
    rows = scores.shape[1]
    past = (scores[:, order - lag : rows - lag] for lag in range(1, order + 1))
    if isinstance(process, OwnLags):
        terms = zip(own_coefficients(np.asarray(process.partials)), past, strict=True)
        errors = scores[:, order:] - sum(a[:, None] * z for a, z in terms)
        block = block_rows(rows)
    else:
        terms = zip(np.asarray(process.coefficients), past, strict=True)
        errors = scores[:, order:] - sum(a @ z for a, z in terms)
        block = 1
    each = (rows - order) // (block * _STRETCHES)
    if each < 2:
        return np.ones(len(scores))
    means = errors[:, : _STRETCHES * each * block].reshape(-1, _STRETCHES, each, block).mean(axis=3)
    between = each * means.mean(axis=2).var(axis=1, ddof=1)
    bar = fdtri(_STRETCHES - 1, _STRETCHES * (each - 1), 1 - FALSE_ALARM_RATE / len(scores))
    clear = ratio(between, means.var(axis=2, ddof=1).mean(axis=1)) > bar
    excess = clear * ratio(between, means.var(axis=(1, 2), ddof=1))
    return np.where(excess > _LEAST_EXCESS, excess, 1)
