"""The textbook rank-likelihood samplers in Numba, with columns sorted once before the chain.

Each also moves a column's location and scale. Without that, a long table's chain stays near its
start, and its effective draws are of the wrong distribution.
"""

import ctypes
import math

import numpy as np
from numba import njit
from numba.extending import get_cython_function_address
from scipy import stats

compiled = njit(nogil=True, fastmath={"contract", "arcp", "reassoc"}, error_model="numpy")
ndtri = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_int)(
    get_cython_function_address("scipy.special.cython_special", "ndtri")
)


def prepared(data):
    """Starting scores, each column's rows in order, and where the level of each of those ends."""
    scores = stats.norm.ppf(stats.rankdata(data.T, axis=1) / (len(data) + 1))
    ends = np.sort(stats.rankdata(data.T, "max", axis=1)).astype(np.int64)
    return np.ascontiguousarray(scores), np.ascontiguousarray(np.argsort(data.T)), ends


@compiled
def truncated(generator, lower, upper):
    sign = -1.0 if lower > -upper else 1.0
    low, high = math.erfc(-sign * lower / 2**0.5) / 2, math.erfc(-sign * upper / 2**0.5) / 2
    return min(max(sign * ndtri(low + generator.random() * (high - low), 0), lower), upper)


@compiled
def redraw(generator, scores, order, ends, means, spread):
    lower, first, rows = -1e30, 0, len(scores)
    while first < rows:
        end, upper, top = ends[first], 1e30, -1e30
        for place in range(end, ends[end] if end < rows else end):
            upper = min(upper, scores[order[place]])
        for row in order[first:end]:
            bounds = (lower - means[row]) / spread, (upper - means[row]) / spread
            scores[row] = means[row] + spread * truncated(generator, *bounds)
            top = max(top, scores[row])
        lower, first = top, end
    scores += (means.sum() - scores.sum()) / rows + spread * generator.standard_normal() / rows**0.5


@compiled
def full_chain(generator, scores, order, ends, sweeps):
    """Hoff (2007), under jaxinput's prior."""
    inputs, rows = scores.shape
    draws, bartlett = np.empty((sweeps, inputs, inputs)), np.zeros((inputs, inputs))
    for sweep in range(sweeps):
        for i in range(inputs):
            bartlett[i, i] = math.sqrt(generator.chisquare(inputs + 2 + rows - i))
            for j in range(i):
                bartlett[i, j] = generator.standard_normal()
        root = np.linalg.cholesky(np.linalg.inv(scores @ scores.T + np.eye(inputs))) @ bartlett
        precision = root @ root.T
        covariance = np.linalg.inv(precision)
        for i in range(inputs):
            means = scores[i] - precision[i] @ scores / precision[i, i]
            redraw(generator, scores[i], order[i], ends[i], means, precision[i, i] ** -0.5)
            for j in range(inputs):
                scale = math.sqrt(covariance[i, i] * covariance[j, j])
                draws[sweep, i, j] = covariance[i, j] / scale
        for i in range(inputs):
            scores[i] *= math.sqrt(precision[i, i] / generator.chisquare(inputs + 2))
    return draws


@compiled
def factor_chain(generator, scores, order, ends, sweeps):
    """One factor, with the GDP(3, 1) prior and expanded scales, as Xie, Sun and Li give it."""
    inputs, rows = scores.shape
    draws, loadings = np.empty((sweeps, inputs, 1)), np.ones(inputs)
    scores *= 2**0.5
    for sweep in range(sweeps):
        doubt = 1 / (1 + loadings @ loadings)
        factor = doubt * (loadings @ scores) + doubt**0.5 * generator.standard_normal(rows)
        size = factor @ factor
        for i in range(inputs):
            rate = generator.standard_gamma(4.0) / (1 + abs(loadings[i]))
            variance = 1 / (size + generator.wald(rate / abs(loadings[i]), rate**2))
            cross = scores[i] @ factor
            rest = scores[i] @ scores[i] - variance * cross**2
            stretch = math.sqrt(generator.chisquare(rows) / rest)
            scores[i] *= stretch
            loadings[i] = stretch * variance * cross + variance**0.5 * generator.standard_normal()
            redraw(generator, scores[i], order[i], ends[i], loadings[i] * factor, 1.0)
            draws[sweep, i, 0] = loadings[i] / math.sqrt(1 + loadings[i] ** 2)
    return draws
