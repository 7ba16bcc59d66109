"""Check a request, and decide how much to simulate."""

import math
import numbers
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.errors import InputError, check_count
from jaxinput.execution.compiling import quick_jit, shared_size
from jaxinput.inference.posterior import Posterior, without_summaries
from jaxinput.models.input_model import InputModel, for_compiling
from jaxinput.numerics.arrays import host_floats
from jaxinput.numerics.streams import fast_key
from jaxinput.simulators.base import Simulator
from jaxinput.simulators.host import HostSimulator
from jaxinput.uncertainty.experiment import (
    Experiment,
    Models,
    Summary,
    chunk_size,
    draw_chunk,
    merged,
    repeated,
)
from jaxinput.uncertainty.hosted import HostExperiment
from jaxinput.uncertainty.intervals import input_variance
from jaxinput.uncertainty.moments import Moments, Replications

# Noise with a tenth of the input variance widens the direct interval by 5%.
_NOISE_TARGET = 0.1
# The default budget, in input values drawn: a few seconds on two cores.
_BUDGET_VALUES = 500_000_000
_HOST_CHUNK = 64

MOST_KEPT_REPLICATIONS = 4096
"""The default's limit for a draw, where every run's output is held in memory."""


class Keys(NamedTuple):
    draw: PRNGKeyArray
    run: PRNGKeyArray
    plug_in: PRNGKeyArray
    share: PRNGKeyArray


@quick_jit
def split_key(key: PRNGKeyArray) -> Keys:
    # Folding in a constant keeps these streams apart from those of a fit with the same key.
    return Keys(*jax.random.split(jax.random.fold_in(fast_key(key), 0x51), 4))


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def check_probability(what: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{what} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def check_positive(what: str, value: float) -> float:
    number = host_floats(what, value)
    if number.ndim or number <= 0:
        raise InputError(f"{what} must be one positive number, not {value!r}.")
    return float(number)


def check_posterior(who: str, posterior: Any) -> None:
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"{who} takes the posterior that fit returns, not a {type(posterior).__name__}."
        )


def posterior_models(posterior: Posterior, keys: Keys) -> Models:
    return partial(draw_chunk, without_summaries(posterior), keys.draw)


def most_replications(
    budget: int | None, draws: int, system: Simulator, values_a_run: int, least: int = 2
) -> int:
    if budget is not None:
        what = f"For {least:,} runs of each of {draws:,} draws, budget"
        return check_count(what, budget, least * draws) // draws
    if isinstance(system, HostSimulator):
        return least
    return max(least, _BUDGET_VALUES // (draws * values_a_run))


def plan_experiment(
    source: Posterior | InputModel,
    system: Simulator,
    horizon: int,
    batch: int,
    draws: int,
    chunk: int | None = None,
    quantile: float | None = None,
) -> Experiment:
    """``draws`` is how many models are usually run at once."""
    hosted = isinstance(system, HostSimulator)
    if chunk is None:
        chunk = host_chunk(source, draws) if hosted else _chunk(source, batch * horizon, draws)
    else:
        chunk = min(check_count("chunk", chunk), draws)
    kind = HostExperiment if hosted else Experiment
    return kind(system, horizon, batch, chunk, quantile)


def host_chunk(source: Posterior | InputModel, draws: int) -> int:
    return min(_chunk(source, 1, draws), _HOST_CHUNK)


def _chunk(source: Posterior | InputModel, rows_a_draw: int, draws: int) -> int:
    if isinstance(source, Posterior):
        held = 3 * shared_size(source.rows) * len(source.names)
    else:
        held = sum(leaf.size for leaf in jax.tree.leaves(source)) // 8
    return chunk_size(draws, rows_a_draw * len(source.names) + held)


def replicate(
    run: Callable[[range], Any],
    judged: Callable[[Any], list[Moments]],
    batch: int,
    first: int,
    most: int,
) -> tuple[Any, int]:
    """Run ``first`` replications of each draw, then more, up to ``most``, while noise matters."""
    found, done = run(range(first)), first
    while done < most and (excess := max(map(_noise_over_target, judged(found)))) > 1:
        # The ratio is itself noisy at first, so grow in limited steps.
        wanted = math.ceil(done * min(excess, 8) / batch) * batch
        more = range(done, min(wanted, most))
        found, done = merged(found, run(more)), more.stop
    return found, done


def run_draws(
    experiment: Experiment, key: PRNGKeyArray, models: Models, draws: int, first: int, most: int
) -> tuple[Summary, int]:
    """Each draw's mean, or its quantile, and the replications that this took."""
    quantile = experiment.quantile

    def summary(found: dict[str, Any]) -> Summary:
        if quantile is None:
            return found
        return {name: runs.quantiles(quantile) for name, runs in found.items()}

    record: Any = Moments if quantile is None else Replications
    run = partial(experiment.gather, record, key, models, np.arange(draws))
    found, done = replicate(
        partial(run, description="Simulating"),
        lambda found: list(summary(found).values()),
        experiment.batch,
        first,
        most,
    )
    return summary(found), done


def _noise_over_target(moments: Moments) -> float:
    if len(moments.usable_means) < 2:
        return 0.0
    if moments.count_finite.max() < 2:
        return 2.0
    if moments.noise == 0:
        return 0.0
    return moments.noise / (_NOISE_TARGET * input_variance(moments.usable_means, moments.noise))


def run_fixed_model(
    experiment: Experiment, key: PRNGKeyArray, model: InputModel, runs: int
) -> Summary:
    """Exactly ``runs`` replications of one model, as a single draw, in the same program."""
    copies = repeated(for_compiling(model), experiment.chunk)
    full, rest = divmod(runs, experiment.batch)
    shapes = ((np.arange(full), experiment.batch), (np.array([full]), rest))
    record: Any = Moments if experiment.quantile is None else Replications
    parts = [
        experiment.gather(
            record, key, lambda _: copies, streams, range(each), "Simulating the fitted model"
        )
        for streams, each in shapes
        if len(streams) and each
    ]
    pooled = reduce(merged, ({name: part[name].pooled() for name in part} for part in parts))
    if experiment.quantile is None:
        return pooled
    return {name: runs.quantiles(experiment.quantile) for name, runs in pooled.items()}
