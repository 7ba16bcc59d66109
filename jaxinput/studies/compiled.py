"""Macro-replications that need no choice, from drawing the data to the last run in one program."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.inference.chains import BLOCK, CHAINS
from jaxinput.inference.core import fit_array
from jaxinput.inference.gaussian import MOST_INPUTS
from jaxinput.inference.independent import IndependentPosterior
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.simulators.host import HostSimulator
from jaxinput.studies import trial as trials
from jaxinput.studies.cells import Record, vmapped_macroreps
from jaxinput.studies.definition import Method
from jaxinput.studies.trial import Trial
from jaxinput.uncertainty.experiment import draw_models, repeated, simulate
from jaxinput.uncertainty.methods import find_interval, t_interval
from jaxinput.uncertainty.moments import Moments
from jaxinput.uncertainty.quantifying import COSTLY_METHODS

_STEP_VALUES = 2**18
_MOST_DRAWS_A_STEP = 50

Runs = Float[Array, "draws replications"]


def is_compilable(trial: Trial) -> bool:
    def is_fixed(method: Method) -> bool:
        return (
            method.marginals == "empirical"
            and method.dependence in ("gaussian", "independent")
            and method.interval not in COSTLY_METHODS
            and (method.replications is not None or method.interval == "plug-in")
        )

    is_traceable = not isinstance(trial.system, HostSimulator)
    is_narrow = len(trial.model.names) <= MOST_INPUTS
    return is_traceable and is_narrow and all(map(is_fixed, trial.methods))


def run_compiled(trial: Trial, key: PRNGKeyArray, macroreps: Sequence[int]) -> list[list[Record]]:
    inputs = len(trial.model.names)
    chains = CHAINS * inputs * (16 * trial.rows + BLOCK * inputs)
    held = max(chains, _STEP_VALUES, *(_values_a_draw(trial, each) for each in trial.methods))
    found = vmapped_macroreps(_macrorep, trial, key, macroreps, held)
    return [_records(trial, *each) for each in found]


def _macrorep(trial: Trial, key: PRNGKeyArray) -> tuple[Any, ...]:
    keys, first = trials.streams(key), trial.methods[0]
    discrete = [marginal.is_discrete for marginal in trial.model.stack.items()]
    data = trials.observe(trial.model, keys.data, trial.rows, trial.missing)
    fitted = fit_array(keys.fit, data, discrete)

    def posterior(method: Method) -> Posterior:
        is_apart = method.dependence == "independent" or len(discrete) == 1
        dependence = IndependentPosterior(len(discrete)) if is_apart else fitted.dependence
        return dataclasses.replace(fitted, dependence=dependence, scheme=method.scheme)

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
        if method.interval == "plug-in"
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
        moments, interval = Moments.of(runs), (np.nan, np.nan)
        if method.interval == "plug-in":
            moments = moments.pooled()
            interval = t_interval(moments, trial.level)
        elif len(moments.usable_means) > 1:
            settings = method.interval, trial.level, trial.rows, np.random.default_rng(entropy)
            interval = find_interval(moments, *settings).interval
        lost = runs.size - int(moments.count_finite.sum())
        return trials.interval_record(method, moments.usable_means, interval, lost)

    return trials.with_references(
        list(map(record, trial.methods, runs)),
        None if content is None else trials.pool_repeats(Moments.of(content), trial.content_draws),
        None if truth is None else Moments.of(truth),
    )
