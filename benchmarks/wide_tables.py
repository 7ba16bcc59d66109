"""Fits of two wide real tables: python benchmarks/wide_tables.py carparts|bakery [DEPENDENCE]

With "predict" for the dependence, it fits the first four fifths of the rows, and predicts the rest.
"""

import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxinput as ji
from jaxinput.numerics.autoregression import own_coefficients

DATA = Path(__file__).absolute().parents[2] / "shared" / "data"
# With a moving level, these tables would need no chains.
STEADY = {"outlook": "long-run", "cycle": "none"}


def fitted(data, dependence="auto"):
    start = time.perf_counter()
    posterior = ji.fit(jax.random.key(0), data, dependence=dependence, **STEADY)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{posterior.rows} rows, {posterior.dependence.name}: {posterior.convergence} "
        f"{time.perf_counter() - start:.0f} s, {peak:.2f} GB",
        flush=True,
    )
    return posterior


def forecasts(dependence, scores, first):
    """Each row from ``first`` on, as the model expects it from those before."""
    if not dependence.is_serial:
        return 0
    weights = own_coefficients(np.float64(dependence.partials))
    return sum(own * scores[first - lag : -lag] for lag, own in enumerate(weights, 1))


def predict(values):
    """Every model is scored on the same normal scores, of mid-ranks in the whole table."""
    scores = stats.zscore(stats.norm.ppf(stats.rankdata(values, axis=0) / (len(values) + 1)))
    first = 4 * len(values) // 5
    held = scores[first:]
    for name in ("auto", "gaussian"):
        dependence = fitted(values[:first], name).model.dependence
        copula = stats.multivariate_normal(cov=np.float64(dependence.correlation))
        gain = np.mean(copula.logpdf(held) - stats.norm.logpdf(held).sum(axis=1))
        error = np.mean((held - forecasts(dependence, scores, first)) ** 2)
        print(f"  gain a row over independence {gain:.1f}; forecast error {error:.2f}", flush=True)


if __name__ == "__main__":
    table = ji.read_table(DATA / f"{sys.argv[1]}.csv")
    if sys.argv[2:] == ["predict"]:
        predict(table.values)
    else:
        print(*fitted(table, *sys.argv[2:]).notes, sep="\n")
