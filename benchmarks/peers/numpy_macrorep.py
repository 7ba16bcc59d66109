"""One macro-replication of Akcay and Biller's study, in NumPy, SciPy and SimPy."""

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from peers.simpy_systems import correlated_uniforms, profit, true_history

ROWS, DRAWS, RUNS, CUSTOMERS = 100, 500, 2, 50
SWEEPS = 2048
"""As many as jaxinput's eight chains make between them."""


def history(seed):
    return true_history(np.random.default_rng(seed), ROWS)


def correlations(generator, data):
    """Levels of one parity bound only those of the other, so each half is one vector step."""
    rows, inputs = data.shape
    levels = stats.rankdata(data.T, "dense", axis=1).astype(int)
    scores, draws = ndtri(stats.rankdata(data.T, axis=1) / (rows + 1)), []
    for _ in range(SWEEPS):
        scale = np.linalg.inv(scores @ scores.T + np.eye(inputs))
        root = np.linalg.cholesky(scale) @ generator.standard_normal((inputs, inputs + 2 + rows))
        precision = root @ root.T
        for i, (own, level) in enumerate(zip(scores, levels, strict=True)):
            means, spread = own - precision[i] @ scores / precision[i, i], precision[i, i] ** -0.5
            for half in (level % 2 == 0, level % 2 == 1):
                tops, bottoms = np.full(rows + 2, -np.inf), np.full(rows + 2, np.inf)
                np.maximum.at(tops, level, own)
                np.minimum.at(bottoms, level, own)
                bounds = np.array([tops[level[half] - 1], bottoms[level[half] + 1]])
                low, high = ndtr((bounds - means[half]) / spread)
                drawn = ndtri(low + generator.random(len(low)) * (high - low))
                own[half] = np.clip(means[half] + spread * drawn, *bounds)
        covariance = np.linalg.inv(precision)
        deviations = np.sqrt(np.diag(covariance))
        draws.append(covariance / deviations / deviations[:, None])
    return draws[-2 * DRAWS :: 2]


def interval(seed):
    generator, data = np.random.default_rng([1, seed]), history(seed)
    ordered, runs = np.sort(data.T), np.empty((DRAWS, RUNS))
    for draw, matrix in enumerate(correlations(generator, data)):
        shares = generator.dirichlet(np.ones(ROWS), len(ordered)).cumsum(axis=1)
        for run in range(RUNS):
            uniforms = correlated_uniforms(generator, CUSTOMERS, matrix).T
            places = np.array([*map(np.searchsorted, shares[:, :-1], uniforms)])
            runs[draw, run] = profit(generator, np.take_along_axis(ordered, places, 1).T)
    variance = runs.mean(axis=1).var(ddof=1) - runs.var(axis=1, ddof=1).mean() / RUNS
    return runs.mean() + np.array([-1.96, 1.96]) * max(variance, 0) ** 0.5
