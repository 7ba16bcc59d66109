"""A macro-replication that goes through ``fit``, with all of its automatic choices."""

import contextlib
import dataclasses
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.execution.cores import on_cpu
from jaxinput.inference.fitting import fit
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.studies import trial as trials
from jaxinput.studies.cells import Record, failed
from jaxinput.studies.definition import Method
from jaxinput.studies.trial import Streams, Trial
from jaxinput.uncertainty import planning
from jaxinput.uncertainty.methods import t_interval
from jaxinput.uncertainty.moments import Moments
from jaxinput.uncertainty.request import Request

# Methods with different numbers of draws then share one compiled program.
_CPU_CHUNK = 100
_USUAL_REPLICATIONS = 8


def run_stepwise(trial: Trial, key: PRNGKeyArray, macrorep: int) -> list[Record]:
    keys, values = _observed(trial.model, trial.rows, trial.missing, key, np.array(macrorep))
    table = Table(np.asarray(values, dtype=float), trial.model.names)
    records, fits, first = [], [], None
    for method in trial.methods:
        try:
            posterior = _fitted(keys.fit, table, method, fits)
            record, replications = _interval(trial, keys.methods, posterior, method)
        except Exception as error:
            records.append(failed(method.name, error))
            continue
        converged = posterior.convergence is None or posterior.convergence.converged
        records.append(record | {"dependence": posterior.dependence.name, "converged": converged})
        if method is trial.methods[0]:
            first = posterior, replications

    # The summary says so where a reference is lacking.
    content = truth = None
    if first and trial.content_draws:
        with contextlib.suppress(InputError):
            content = _reference_means(trial, keys.content, *first)
    if trial.simulates_truth:
        replications = trial.methods[0].replications or _USUAL_REPLICATIONS
        with contextlib.suppress(InputError):
            truth = _fixed(trial, keys.truth, trial.model, trials.TRUTH_DRAWS, replications)
    return trials.with_references(records, content, truth)


@eqx.filter_jit
def _observed(
    model: InputModel, rows: int, missing: float, key: PRNGKeyArray, macrorep: np.ndarray
) -> tuple[Streams, Array]:
    keys = trials.streams(jax.random.fold_in(key, macrorep))
    return keys, trials.observe(model, keys.data, rows, missing)


def _fitted(
    key: PRNGKeyArray, table: Table, method: Method, fits: list[tuple[Method, Posterior]]
) -> Posterior:
    """Methods that differ only after the fit share it."""
    for earlier, posterior in fits:
        pairs = (earlier.marginals, method.marginals), (earlier.dependence, method.dependence)
        if all(one is other or (isinstance(one, str) and one == other) for one, other in pairs):
            return dataclasses.replace(posterior, scheme=method.scheme)
    posterior = fit(key, table, method.marginals, method.dependence, scheme=method.scheme)
    fits.append((method, posterior))
    return posterior


def _request(
    trial: Trial,
    key: PRNGKeyArray,
    source: Posterior | InputModel,
    draws: int,
    replications: int | None,
) -> Request:
    sizes = trial.horizon, draws, trial.level, None, replications, None
    request = partial(Request, planning.split_key(key), trial.system, *sizes)
    at_once = min(draws, _CPU_CHUNK) if on_cpu() else draws
    return request(request(None).experiment(source, replications or 2**30, at_once).chunk)


def _interval(
    trial: Trial, key: PRNGKeyArray, posterior: Posterior, method: Method
) -> tuple[Record, int]:
    """The method's record, and the replications that each draw had."""
    if method.interval == "plug-in":
        replications = method.replications or 1
        usual = _fixed(trial, key, posterior, method.draws, replications)
        lost = method.draws * replications - int(usual.count_finite.sum())
        interval = t_interval(usual, trial.level)
        return trials.interval_record(method, usual.usable_means, interval, lost), replications
    request = _request(trial, key, posterior, method.draws, method.replications)
    _, analysis = request.analyse(posterior, method.interval)
    name = trial.scored(list(analysis.findings))
    means, interval, *_ = analysis.findings[name]
    lost = analysis.runs - int(analysis.summary[name].count_finite.sum())
    record = trials.interval_record(method, means[np.isfinite(means)], interval, lost)
    return record, analysis.replications


def _fixed(
    trial: Trial, key: PRNGKeyArray, source: Posterior | InputModel, draws: int, replications: int
) -> Moments:
    request = _request(trial, key, source, draws, replications)
    model = source.model if isinstance(source, Posterior) else source
    experiment = request.experiment(source, replications, draws)
    found = planning.run_fixed_model(experiment, request.keys.plug_in, model, draws * replications)
    return found[trial.scored(list(found))]


def _reference_means(
    trial: Trial, key: PRNGKeyArray, posterior: Posterior, replications: int
) -> Moments:
    draws = trial.content_draws
    count = draws * trial.content_repeats(replications)
    request = _request(trial, key, posterior, count, replications)
    models = planning.posterior_models(posterior, request.keys)
    found = request.experiment(posterior, replications, count).run(
        request.keys.run, lambda i: models(i % draws), np.arange(count), range(replications), ""
    )
    return trials.pool_repeats(found[trial.scored(list(found))], draws)
