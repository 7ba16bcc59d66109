"""Macro-replications that need no choice, from drawing the data to the last run in one program."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.analysis.methods.base import interval_method
from jaxinput.analysis.methods.even import EvenMethod
from jaxinput.analysis.methods.plug_in import PlugIn
from jaxinput.analysis.moments import RunMoments
from jaxinput.inference.chains import BLOCK, CHAINS
from jaxinput.inference.core import fit_array
from jaxinput.inference.methods.base import Independence, IndependentPosterior, dependence_method
from jaxinput.inference.methods.gaussian import MOST_INPUTS, RankGibbs
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.simulation.runners.compiled import simulate
from jaxinput.simulation.runners.draws import draw_models, repeated
from jaxinput.studies import trial as trials
from jaxinput.studies.cells import Record, vmapped_macroreps
from jaxinput.studies.definition import Method
from jaxinput.studies.trial import Trial

_STEP_VALUES = 2**18
_MOST_DRAWS_A_STEP = 50

Runs = Float[Array, "draws replications"]


def is_compilable(trial: Trial) -> bool:
    def is_fixed(method: Method) -> bool:
        interval = interval_method(method.interval)
        return (
            method.marginals == "empirical"
            and isinstance(method.dependence, str)  # options need the host
            and dependence_method(method.dependence) in (RankGibbs(), Independence())
            and isinstance(interval, EvenMethod)
            and (method.replications is not None or isinstance(interval, PlugIn))
        )

    is_narrow = len(trial.model.names) <= MOST_INPUTS
    return trial.system.is_traceable and is_narrow and all(map(is_fixed, trial.methods))


def run_compiled(trial: Trial, key: PRNGKeyArray, macroreps: Sequence[int]) -> list[list[Record]]:
    inputs = len(trial.model.names)
    chains = CHAINS * inputs * (16 * trial.rows + BLOCK * inputs)
    held = max(chains, _STEP_VALUES, *(_values_a_draw(trial, each) for each in trial.methods))
    found = vmapped_macroreps(_macrorep, trial, key, macroreps, held)
    return [_records(trial, *each) for each in found]


def _macrorep(trial: Trial, key: PRNGKeyArray) -> tuple[Any, ...]:
    keys = trials.streams(key)
    first = trial.methods[0]
    discrete = [marginal.is_discrete for marginal in trial.model.stack.items()]
    data = trials.observe(trial.model, keys.data, trial.rows, trial.missing)
    fitted = fit_array(keys.fit, data, discrete)

    def posterior(method: Method) -> Posterior:
        is_apart = dependence_method(method.dependence) == Independence() or len(discrete) == 1
        dependence = IndependentPosterior(len(discrete)) if is_apart else fitted.dependence
        return Posterior(fitted.marginals, dependence, data, fitted.names, method.scheme)

    def drawn(method: Method, key: PRNGKeyArray, draws: int, repeats: int = 1) -> Runs:
        draw_key, run_key = jax.random.split(key)
        return _runs(
            trial,
            method,
            run_key,
            lambda numbers: draw_models(posterior(method), draw_key, numbers % draws),
            draws * repeats,
        )

    def fixed(method: Method, key: PRNGKeyArray, model: InputModel, draws: int) -> Runs:
        return _runs(trial, method, key, lambda numbers: repeated(model, len(numbers)), draws)

    runs = [
        fixed(method, keys.methods, posterior(method).model, method.draws)
        if isinstance(interval_method(method.interval), PlugIn)
        else drawn(method, keys.methods, method.draws)
        for method in trial.methods
    ]
    content = truth = None
    if trial.content_draws:
        repeats = trial.content_repeats(first.replications or 1)
        content = drawn(first, keys.content, trial.content_draws, repeats)
    if trial.simulates_truth:
        truth = fixed(first, keys.truth, trial.model, trials.TRUTH_DRAWS)
    return runs, content, truth, jax.random.key_data(keys.methods)


def _values_a_draw(trial: Trial, method: Method) -> int:
    return len(trial.model.names) * (trial.horizon * (method.replications or 1) + 3 * trial.rows)


def _runs(
    trial: Trial,
    method: Method,
    key: PRNGKeyArray,
    models: Callable[[Array], InputModel],
    draws: int,
) -> Runs:
    def step(numbers: Array) -> Runs:
        sizes = trial.horizon, method.replications or 1
        outputs = simulate(trial.system, key, models(numbers), numbers, jnp.int32(0), *sizes)
        return outputs[trial.scored(list(outputs))]

    size = max(1, min(draws, _MOST_DRAWS_A_STEP, _STEP_VALUES // _values_a_draw(trial, method)))
    numbers = jnp.arange(-(-draws // size) * size).reshape(-1, size)
    return jax.lax.collapse(jax.lax.map(step, numbers), 0, 2)[:draws]


def _records(
    trial: Trial,
    runs: list[np.ndarray],
    content: np.ndarray | None,
    truth: np.ndarray | None,
    entropy: np.ndarray,
) -> list[Record]:
    def record(method: Method, runs: np.ndarray) -> Record:
        moments = RunMoments.of(runs)
        interval = cast(EvenMethod, interval_method(method.interval))
        if len(moments.usable_means) < 2:
            return trials.interval_record(method, None, runs, 0, runs.size, trial.level)
        finding = interval.find(moments, trial.level, trial.rows, np.random.default_rng(entropy))
        lost = runs.size - int(moments.count_finite.sum())
        return trials.interval_record(method, finding, runs, lost, runs.size, trial.level)

    return trials.with_references(
        list(map(record, trial.methods, runs)),
        None
        if content is None
        else trials.pool_repeats(RunMoments.of(content), trial.content_draws),
        None if truth is None else RunMoments.of(truth),
    )
