"""A macro-replication that goes through ``fit``, with all of its automatic choices."""

import contextlib
import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.methods.base import Estimand, IntervalMethod, interval_method
from jaxinput.analysis.methods.default import default_method
from jaxinput.analysis.methods.plug_in import run_estimate
from jaxinput.analysis.moments import RunMoments
from jaxinput.analysis.unseen import with_unseen_events
from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.inference.fitting import fit
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.runtime.devices import on_cpu
from jaxinput.runtime.method_names import DEFAULT_INTERVAL
from jaxinput.simulation.runners.draws import Draws, split_key
from jaxinput.simulation.runners.plans import Plan, Purpose
from jaxinput.studies import trial as trials
from jaxinput.studies.cells import Record, failed
from jaxinput.studies.definition import Method
from jaxinput.studies.trial import Streams, Trial

# Methods with different numbers of draws then share one compiled program.
_CPU_CHUNK = 100
_USUAL_REPLICATIONS = 8


def run_stepwise(trial: Trial, key: PRNGKeyArray, macrorep: int) -> list[Record]:
    keys, values = _observed(trial.model, trial.rows, trial.missing, key, np.array(macrorep))
    table = Table(np.asarray(values, dtype=float), trial.model.names)
    records = []
    fits = []
    first = None
    for method in trial.methods:
        try:
            posterior = _fitted(keys.fit, table, method, fits)
            record, each, share = _interval(trial, keys.methods, posterior, method)
        except Exception as error:
            records.append(failed(method.name, error))
            continue
        records.append(record | {"dependence": posterior.dependence.name})
        if method is trial.methods[0]:
            first = posterior, each, share

    # The summary says so where a reference is lacking.
    content = truth = None
    if first and trial.content_draws:
        with contextlib.suppress(InputError):
            content = _reference_means(trial, keys.content, *first)
    if trial.simulates_truth:
        replications = trial.methods[0].replications or _USUAL_REPLICATIONS
        with contextlib.suppress(InputError):
            truth = _true_means(trial, keys.truth, replications)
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


def _experiment(
    trial: Trial,
    key: PRNGKeyArray,
    source: Posterior | InputModel,
    draws: int,
    replications: int | None,
    budget: int | None = None,
) -> Experiment:
    models = Draws(source, split_key(key), trial.horizon)
    effort = {"replications": replications, "budget": budget}
    chunk = _CPU_CHUNK if on_cpu() else None
    experiment = Experiment.of(models, trial.system, draws, chunk, level=trial.level, **effort)
    return experiment.sized(experiment.draws, replications or 2**30)


def _interval_method(method: Method) -> IntervalMethod:
    if method.interval != DEFAULT_INTERVAL:
        return interval_method(method.interval)
    effort = {"draws": method.draws, "replications": method.replications, "budget": method.budget}
    return default_method(is_costly=False, **effort)


def _interval(
    trial: Trial, key: PRNGKeyArray, posterior: Posterior, method: Method
) -> tuple[Record, int, float | None]:
    """The method's record, the replications that each draw had, and the rows' share of them."""
    experiment = _experiment(
        trial, key, posterior, method.draws, method.replications, method.budget
    )
    interval = _interval_method(method)
    analysis = interval.analyse(experiment)
    if interval.estimand is Estimand.TRUTH:
        analysis = with_unseen_events(analysis)
    _, tally, replications, findings, *_ = analysis
    name = trial.scored(list(findings))
    runs = (tally.both or tally).first.outputs[name]
    record = trials.interval_record(
        method, findings[name], runs, tally.failed(name), tally.runs, trial.level
    )
    return record, replications, tally.rows_shares.get(name)


def _true_means(trial: Trial, key: PRNGKeyArray, replications: int) -> RunMoments:
    experiment = _experiment(trial, key, trial.model, trials.TRUTH_DRAWS, replications)
    found = run_estimate(experiment, trials.TRUTH_DRAWS * replications).moments
    return found[trial.scored(list(found))]


def _reference_means(
    trial: Trial, key: PRNGKeyArray, posterior: Posterior, replications: int, share: float | None
) -> RunMoments:
    draws = trial.content_draws
    count = draws * trial.content_repeats(replications)
    plan = Plan(Purpose.SHARES, np.arange(count), range(replications), lambda d, at: d(at % draws))
    found = (
        _experiment(trial, key, posterior, max(count, 2), replications)
        .run(plan.with_rows(share))
        .moments
    )
    return trials.pool_repeats(found[trial.scored(list(found))], draws)
