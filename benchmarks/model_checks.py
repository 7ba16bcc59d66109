"""How often the replay warns, a part passes its whole, and fitted families cover the truth."""

import sys

import jax
import numpy as np

import jaxinput as ji
from jaxinput.studies import Method, Study
from jaxinput.studies.calibration import problems
from jaxinput.studies.populations import generated

SETS = 100
CLUSTERS, _, PART_OF_WHOLE = generated()


def replay():
    centre, spread = CLUSTERS.values.mean(axis=0), np.cov(CLUSTERS.values.T)
    tables = {
        "clustered": lambda generator: CLUSTERS.sample(generator, 500),
        "Gaussian": lambda generator: generator.multivariate_normal(centre, spread, 500),
    }

    def warns(seed, table):
        key = jax.random.key(seed)
        posterior = ji.fit(key, table(np.random.default_rng(seed)), dependence="gaussian")
        result = ji.quantify(key, posterior, CLUSTERS.measures, 500, draws=100, replications=2)
        return any(note.code == "replay-mismatch" for note in result.notes)

    for name, table in tables.items():
        count = sum(warns(1000 + seed, table) for seed in range(SETS))
        print(f"The replay warns for {count} of {SETS} {name} tables.")


def order():
    def reversed_share(seed, rows, dependence):
        key, data = jax.random.key(seed), PART_OF_WHOLE.sample(np.random.default_rng(seed), rows)
        drawn = np.asarray(ji.fit(key, data, dependence=dependence).sample(key, 100, draws=100))
        return np.mean(drawn[..., 0] > drawn[..., 1])

    for rows in (30, 100, 500):
        for dependence in ("auto", "gaussian"):
            shares = [reversed_share(1000 + seed, rows, dependence) for seed in range(20)]
            print(f"{rows} rows, {dependence}: {np.mean(shares):.2%}, at most {max(shares):.2%}")


def families():
    chosen = [each for each in problems() if each.name in ("heavy-tailed", "gaussian-tail")]
    method = Method("auto", marginals="auto", draws=400, replications=4)
    study = Study(chosen, 100, [method], macroreps=SETS, content_draws=0)
    print(ji.studies.run(jax.random.key(0), study))


if __name__ == "__main__":
    for part in (replay, order, families):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
