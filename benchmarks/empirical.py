"""Sampling from posterior draws of empirical marginals, set-up included, beside the normals."""

from functools import partial

import jax
import numpy as np
from sampling import ROWS, SHAPES, normals
from timing import compare

import jaxinput as ji

INPUTS, DRAWS, HORIZON, RUNS = 4, 1000, 1000, 8


def total(key, inputs):
    return inputs.sum() / HORIZON


def main():
    generator, key = np.random.default_rng(0), jax.random.key(0)
    sizes = {"draws": DRAWS, "replications": RUNS}
    # Both go through the same driver, which sums each run so that nothing need be stored.
    plain = ji.InputModel([ji.marginals.Normal()] * INPUTS)
    alone = partial(ji.quantify, key, plain, total, HORIZON, **sizes)
    for rows in (100, 1000):
        data = np.exp(
            (generator.normal(size=(rows, INPUTS)) + generator.normal(size=(rows, 1))) / 2
        )
        posterior = ji.fit(key, data, dependence="gaussian")

        def check(found, totals=data.sum(axis=1)):  # noqa: B008
            error = totals.std() / (len(totals) * DRAWS) ** 0.5
            assert abs(found["jaxinput"].estimate - totals.mean()) < 5 * error

        values = INPUTS * HORIZON * RUNS * DRAWS
        # The posterior's result also runs the fitted model, once for each draw.
        ours = partial(ji.quantify, key, posterior, total, HORIZON, **sizes)
        contenders = {
            "jaxinput": (ours, values * (1 + 1 / RUNS)),
            "JAX's normals alone": (partial(normals, 0, ROWS), ROWS * len(SHAPES)),
            "our normals alone": (alone, values),
        }
        compare(f"Posterior draws, {rows:,} rows of data", contenders, "ns a value", check)
