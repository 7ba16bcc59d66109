"""Default fits of two wide real tables: python benchmarks/wide_tables.py carparts|bakery

For the bakery it also fits the first four fifths of the rows, and predicts the rest.
"""

import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxinput as ji

DATA = Path(__file__).absolute().parents[2] / "shared" / "data"


def fitted(data, dependence="auto"):
    start = time.process_time()
    posterior = ji.fit(jax.random.key(0), data, dependence=dependence)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{posterior.rows} rows, {posterior.dependence.name}: {posterior.convergence} "
        f"{time.process_time() - start:.0f} CPU-s, {peak:.2f} GB",
        flush=True,
    )
    return posterior


def gains(dependence, scores, first):
    """Each row's log density from ``first`` on, given those before, less that of independence."""
    lags, inputs = getattr(dependence, "order", 0), scores.shape[1]
    blocks = dependence.autocorrelations(lags) if lags else np.float64(dependence.correlation)[None]
    order = range(lags + 1)
    matrix = np.block(
        [[blocks[j - i] if j >= i else blocks[i - j].T for j in order] for i in order]
    )
    windows = np.hstack([scores[first - lag : len(scores) - lag] for lag in order])
    precision = np.linalg.inv(matrix)[:inputs]
    spread = np.linalg.inv(precision[:, :inputs])
    densities = stats.multivariate_normal(cov=spread).logpdf(windows @ precision.T @ spread)
    return densities - stats.norm.logpdf(scores[first:]).sum(axis=1)


def predict(values):
    """Every model is scored on the same normal scores, of mid-ranks in the whole table."""
    scores = stats.zscore(stats.norm.ppf(stats.rankdata(values, axis=0) / (len(values) + 1)))
    first = 4 * len(values) // 5
    for dependence in ("auto", "gaussian", "factor"):
        found = gains(fitted(values[:first], dependence).model.dependence, scores, first)
        print(f"  gain a held-out row: {found.mean():.1f} ± {stats.sem(found):.1f}", flush=True)


if __name__ == "__main__":
    table = ji.read_table(DATA / f"{sys.argv[1]}.csv")
    print(*fitted(table).notes, sep="\n")
    if sys.argv[1] == "bakery":
        predict(table.values)
