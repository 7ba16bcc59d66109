"""One problem at one size, ready to run, and what a macro-replication of it yields."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.analysis.failed_runs import could_move
from jaxinput.analysis.methods.base import Finding
from jaxinput.analysis.moments import RunMoments
from jaxinput.errors import InputError, check_choice
from jaxinput.models.input_model import InputModel, sample_runs
from jaxinput.numerics.streams import fast_key
from jaxinput.runtime.text import quoted
from jaxinput.simulation.base import Simulator
from jaxinput.studies.cells import Record
from jaxinput.studies.definition import Method

# With a twentieth of a draw's noise, the reference means are as good as exact.
_CONTENT_REPEATS = 20

TRUTH_DRAWS = 100
"""An unknown truth is simulated with this many draws' worth of runs in each macro-replication."""


class Trial(eqx.Module):
    model: InputModel
    system: Simulator
    methods: tuple[Method, ...] = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    output: str | None = eqx.field(static=True)
    missing: float = eqx.field(static=True)
    level: float = eqx.field(static=True)
    content_draws: int = eqx.field(static=True)
    content_runs: int | None = eqx.field(static=True)
    simulates_truth: bool = eqx.field(static=True)

    def content_repeats(self, replications: int) -> int:
        """How many times each reference draw goes through this many replications."""
        wanted = self.content_runs
        return _CONTENT_REPEATS if wanted is None else -(-wanted // replications)

    def scored(self, names: list[str]) -> str:
        """Which of a simulator's outputs is scored."""
        if self.output is None and len(names) > 1:
            raise InputError(f"The simulator gives {quoted(names)}. Name one as the output.")
        check_choice("output", self.output or names[0], names)
        return self.output or names[0]


class Streams(NamedTuple):
    data: PRNGKeyArray
    fit: PRNGKeyArray
    methods: PRNGKeyArray
    content: PRNGKeyArray
    truth: PRNGKeyArray


def streams(key: PRNGKeyArray) -> Streams:
    return Streams(*jax.random.split(fast_key(key), len(Streams._fields)))


def observe(
    model: InputModel, key: PRNGKeyArray, rows: int, missing: float
) -> Float[Array, "rows inputs"]:
    value_key, gap_key = jax.random.split(key)
    values = sample_runs(model, value_key, rows, 1)[:, :, 0].T
    return jnp.where(jax.random.uniform(gap_key, values.shape) < missing, jnp.nan, values)


def interval_record(
    method: Method, finding: Finding | None, runs: np.ndarray, lost: int, made: int, level: float
) -> Record:
    """``runs`` are the outputs of some of the runs ``made``, of which ``lost`` gave none."""
    if finding is None or not np.ptp(finding.interval) < np.inf:
        return {"method": method.name, "error": "Too few runs gave a finite output."}
    if lost and could_move(lost / made, runs, finding.interval, level):
        error = (
            f"{lost:,} of {made:,} runs gave no finite output, which could move the answer. Have "
            "the simulator return the number that such a run counts as."
        )
        return {"method": method.name, "error": error}
    (low, high) = finding.interval
    means = finding.means[np.isfinite(finding.means)]
    answer = {"estimate": float(means.mean()), "low": low, "high": high, "lost_runs": lost}
    return {"method": method.name, **answer}


def with_references(
    records: list[Record], content: RunMoments | None, truth: RunMoments | None
) -> list[Record]:
    """Add each interval's probability content, and this macro-replication's view of the truth."""
    for record in (record for record in records if "error" not in record):
        if content is not None and len(means := content.usable_means):
            record["content"] = float(((record["low"] <= means) & (means <= record["high"])).mean())
        if truth is not None and truth.count_finite.any():
            record["true_model_mean"] = float(truth.pooled().mean[0])
    return records


def pool_repeats(repeated: RunMoments, draws: int) -> RunMoments:
    """Pool the repeats of each draw, where entry i is of draw ``i % draws``."""
    pools = [repeated.at(slice(draw, None, draws)).pooled() for draw in range(draws)]
    return RunMoments(*map(np.concatenate, zip(*pools, strict=True)))
