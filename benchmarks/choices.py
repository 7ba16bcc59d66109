"""Do ``staff`` and ``compare`` keep their word about what they choose?

python benchmarks/choices.py staffing DAYS [FIRST LAST]
python benchmarks/choices.py winner DESIGNS [FIRST LAST]
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxinput as ji
from jaxinput.simulators import Formula, Queue

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.logs.systems import RUSH, Clinic, read


def staffing(days, numbers):
    """The hardest case: three servers only just miss the bound, and four keep it."""
    bound = 0.995 * Clinic(RUSH, servers=3).mean_wait(np.random.default_rng(10**6), "5d", 20_000)
    chosen = []
    for number in numbers:
        key = jax.random.key(number)
        frame = Clinic(RUSH).frame(np.random.default_rng(number), 2 * days)
        # Logs of one length share their programs.
        posterior = ji.fit(key, read(frame.iloc[: round(RUSH.mean() * 24 * days)]))
        plan = ji.staff(key, posterior, Queue(), "5d", at_most={"mean_wait": bound})
        chosen += plan.servers.values()
        print(number, plan.servers, plan.chances, flush=True)
    counts = dict(
        zip(*(each.tolist() for each in np.unique(chosen, return_counts=True)), strict=True)
    )
    print(
        f"{days} days: the bound is kept in {np.mean(np.array(chosen) > 3):.0%}; servers {counts}"
    )


def winner(count, numbers):
    """Suppliers whose costs, each seen 50 times, all have a mean of 10 and a deviation of 2."""
    names = [f"supplier{n}" for n in range(count)]
    errors = []
    for number in numbers:
        key = jax.random.key(number)
        costs = np.random.default_rng(number).normal(10, 2, (count, 50))
        posterior = ji.fit(key, dict(zip(names, costs, strict=True)), dependence="independent")
        designs = {name: Formula(name) for name in names}
        comparison = ji.compare(key, posterior, designs, 200, minimise="value", replications=4)
        best = comparison.designs[comparison.best]
        errors.append([best.estimate - 10, best.interval[0] < 10 < best.interval[1]])
    bias, coverage = np.mean(errors, axis=0)
    print(
        f"{count} designs: the winner errs by {bias / (2 / 50**0.5):+.2f} standard errors on "
        f"average, and its interval covers {coverage:.0%}"
    )


if __name__ == "__main__":
    study, size, *limits = sys.argv[1:]
    {"staffing": staffing, "winner": winner}[study](int(size), range(*map(int, limits or [100])))
