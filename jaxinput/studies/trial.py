"""One macro-replication of a study of intervals: draw data, fit, simulate, and record the ends.

``run_stepwise`` serves any trial, through ``fit`` and the interval methods. A trial that leaves
nothing to choose has a second path, ``run_compiled``, which is one program from the data to the
last run. It is kept for speed: once compiled it takes little over half the time on small problems,
and it spreads macro-replications over devices, which ``fit`` cannot do.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.analysis.estimate import Estimate, IntervalMethod, interval_method
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.failed_runs import could_move
from jaxinput.analysis.moments import RunMoments
from jaxinput.analysis.published_methods import PlugIn
from jaxinput.analysis.quantifying import default_method
from jaxinput.analysis.replication import EvenMethod
from jaxinput.analysis.unseen import with_unseen_events
from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.chains import BLOCK, CHAINS
from jaxinput.inference.components import JoinedPosterior
from jaxinput.inference.core import fit_array
from jaxinput.inference.fitting import fit
from jaxinput.inference.methods.base import Independence, IndependentPosterior, dependence_method
from jaxinput.inference.methods.gaussian import MOST_INPUTS, RankGibbs
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel, sample_runs
from jaxinput.numerics.streams import fast_key
from jaxinput.runtime.compiling import full_jit
from jaxinput.runtime.devices import devices, on_cpu, over_devices, values_a_device
from jaxinput.runtime.method_names import DEFAULT_INTERVAL
from jaxinput.runtime.text import quoted
from jaxinput.simulation.base import Simulator
from jaxinput.simulation.runners.compiled import simulate
from jaxinput.simulation.runners.draws import Draws, draw_models, repeated, split_key
from jaxinput.simulation.runners.plans import Plan, Purpose
from jaxinput.studies.definition import Method

# With a twentieth of a draw's noise, the reference means are as good as exact.
_CONTENT_REPEATS = 20
# An unknown truth is simulated with this many draws' worth of runs in each macro-replication.
_TRUTH_DRAWS = 100
_USUAL_REPLICATIONS = 8
# Methods with different numbers of draws then share one compiled program.
_CPU_CHUNK = 100
_STEP_VALUES = 2**18
_MOST_DRAWS_A_STEP = 50
_CPU_WIDTH = 4


TrialRecord = dict[str, Any]
"""What one method gave in one macro-replication: ``method``, and numbers or an ``error``."""
_Outputs = Float[Array, "draws replications"]


class Trial(eqx.Module):
    """One problem at one size, with its methods. A study's folder stores these fields' names."""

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
        return _CONTENT_REPEATS if wanted is None else math.ceil(wanted / replications)

    def scored(self, names: list[str]) -> str:
        """Which of a simulator's outputs is scored."""
        if self.output is None and len(names) > 1:
            raise InputError(f"The simulator gives {quoted(names)}. Name one as the output.")
        check_choice("output", self.output or names[0], names)
        return self.output or names[0]


class _Keys(NamedTuple):
    data: PRNGKeyArray
    fit: PRNGKeyArray
    methods: PRNGKeyArray
    content: PRNGKeyArray
    truth: PRNGKeyArray


@eqx.filter_jit
def _observe(
    model: InputModel, key: PRNGKeyArray, rows: int, missing: float
) -> tuple[_Keys, Float[Array, "rows inputs"]]:
    """A macro-replication's keys, and its data set."""
    keys = _Keys(*jax.random.split(fast_key(key), len(_Keys._fields)))
    value_key, gap_key = jax.random.split(keys.data)
    values = sample_runs(model, value_key, rows, 1)[:, :, 0].T
    return keys, jnp.where(jax.random.uniform(gap_key, values.shape) < missing, jnp.nan, values)


def failed(method: str | None, error: Exception) -> TrialRecord:
    """A fault of the machine is not the macro-replication's, and must not be stored as such."""
    if isinstance(error, MemoryError | OSError) or "RESOURCE_EXHAUSTED" in str(error):
        raise error
    return {"method": method, "error": f"{type(error).__name__}: {error}"}


def interval_record(
    method: Method, estimate: Estimate | None, runs: np.ndarray, lost: int, made: int, level: float
) -> TrialRecord:
    """``runs`` are the outputs of some of the runs ``made``, of which ``lost`` gave none."""
    if estimate is None or not np.ptp(estimate.interval) < np.inf:
        return {"method": method.name, "error": "Too few runs gave a finite output."}
    if lost and could_move(lost / made, runs, estimate.interval, level):
        error = (
            f"{lost:,} of {made:,} runs gave no finite output, which could move the answer. Have "
            "the simulator return the number that such a run counts as."
        )
        return {"method": method.name, "error": error}
    low, high = estimate.interval
    means = estimate.usable_means
    answer = {"estimate": float(means.mean()), "low": low, "high": high, "lost_runs": lost}
    return {"method": method.name, **answer}


def _with_references(
    records: list[TrialRecord], content: RunMoments | None, truth: RunMoments | None
) -> list[TrialRecord]:
    """Add each interval's probability content, and this macro-replication's view of the truth."""
    for record in (record for record in records if "error" not in record):
        if content is not None and len(means := content.usable_means):
            record["content"] = float(((record["low"] <= means) & (means <= record["high"])).mean())
        if truth is not None and truth.count_finite.any():
            record["true_model_mean"] = float(truth.pooled().mean[0])
    return records


def _pool_repeats(repeated: RunMoments, draws: int) -> RunMoments:
    """Pool the repeats of each draw, where entry i is of draw ``i % draws``."""
    pools = [repeated.at(slice(draw, None, draws)).pooled() for draw in range(draws)]
    return RunMoments(*map(np.concatenate, zip(*pools, strict=True)))


def run_stepwise(trial: Trial, key: PRNGKeyArray) -> list[TrialRecord]:
    keys, values = _observe(trial.model, key, trial.rows, trial.missing)
    table = Table(np.asarray(values, dtype=float), trial.model.names)
    records = []
    fits = []
    first = None
    for method in trial.methods:
        try:
            posterior = _fitted(keys.fit, table, method, fits)
            record, replications, shares = _interval(trial, keys.methods, posterior, method)
        except Exception as error:
            records.append(failed(method.name, error))
            continue
        records.append(record | {"dependence": posterior.dependence.name})
        if method is trial.methods[0]:
            first = posterior, replications, shares

    # The summary says so where a reference is lacking.
    content = truth = None
    if first and trial.content_draws:
        with contextlib.suppress(InputError):
            content = _reference_means(trial, keys.content, *first)
    if trial.simulates_truth:
        replications = trial.methods[0].replications or _USUAL_REPLICATIONS
        with contextlib.suppress(InputError):
            truth = _true_means(trial, keys.truth, replications)
    return _with_references(records, content, truth)


def _fitted(
    key: PRNGKeyArray, table: Table, method: Method, fits: list[tuple[Method, Posterior]]
) -> Posterior:
    """Methods that differ only after the fit share it."""
    for earlier, posterior in fits:
        pairs = (earlier.marginals, method.marginals), (earlier.dependence, method.dependence)
        if all(one is other or (isinstance(one, str) and one == other) for one, other in pairs):
            component = posterior.component.with_scheme(method.scheme)
            return dataclasses.replace(posterior, component=component)
    # A problem's truth is that of the long run.
    settings: dict[str, Any] = {"scheme": method.scheme, "outlook": "long-run", "cycle": "none"}
    posterior = fit(key, table, method.marginals, method.dependence, **settings)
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
) -> tuple[TrialRecord, int, np.ndarray]:
    """The method's record, the replications that each draw had, and the candidates' shares."""
    experiment = _experiment(
        trial, key, posterior, method.draws, method.replications, method.budget
    )
    analysis = with_unseen_events(_interval_method(method).analyse(experiment))
    tally = analysis.tally
    name = trial.scored(list(analysis.estimates))
    estimate = analysis.estimates[name]
    runs = tally.first.outputs[name]
    record = interval_record(method, estimate, runs, tally.failed(name), tally.runs, trial.level)
    return record, analysis.replications, estimate.weights.shares


def _true_means(trial: Trial, key: PRNGKeyArray, replications: int) -> RunMoments:
    experiment = _experiment(trial, key, trial.model, _TRUTH_DRAWS, replications)
    outputs = experiment.run_fitted_model(_TRUTH_DRAWS * replications).moments
    return outputs[trial.scored(list(outputs))]


def _reference_means(
    trial: Trial, key: PRNGKeyArray, posterior: Posterior, replications: int, shares: np.ndarray
) -> RunMoments:
    draws = trial.content_draws
    count = draws * trial.content_repeats(replications)
    plan = Plan(Purpose.SHARES, np.arange(count), range(replications), lambda d, at: d(at % draws))
    experiment = _experiment(trial, key, posterior, max(count, 2), replications)
    outputs = experiment.run(plan.mixed(shares)).moments
    return _pool_repeats(outputs[trial.scored(list(outputs))], draws)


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


def run_compiled(
    trial: Trial, key: PRNGKeyArray, macroreps: Sequence[int]
) -> list[list[TrialRecord]]:
    """Run blocks of macro-replications under ``vmap``, on every device.

    Rounding can depend on a block's width and on the place within it. On a CPU both are fixed by
    the shape and the macro-replication's number, so that results are the same to the last bit.
    """
    inputs = len(trial.model.names)
    chains = CHAINS * inputs * (16 * trial.rows + BLOCK * inputs)
    held = max(chains, _STEP_VALUES, *(_values_a_draw(trial, each) for each in trial.methods))
    count = len(devices())
    most = _CPU_WIDTH if on_cpu() else math.ceil(len(macroreps) / count)
    width = max(1, min(most, values_a_device() // held))
    blocks = sorted({number // width for number in macroreps})
    by_number = {}
    for first in range(0, len(blocks), count):
        on_devices = np.resize(blocks[first : first + count], count)
        numbers = (on_devices[:, None] * width + np.arange(width)).ravel()
        outcomes = jax.device_get(over_devices(_macroreps, (trial, key), numbers))
        for place, number in enumerate(numbers):
            by_number[number] = jax.tree.map(itemgetter(place), outcomes)
    return [_records(trial, *by_number[number]) for number in macroreps]


@full_jit
def _macroreps(shared: tuple[Trial, PRNGKeyArray], numbers: Array) -> tuple[Any, ...]:
    trial, key = shared
    return jax.vmap(lambda number: _macrorep(trial, jax.random.fold_in(key, number)))(numbers)


def _macrorep(trial: Trial, key: PRNGKeyArray) -> tuple[Any, ...]:
    first = trial.methods[0]
    discrete = [marginal.is_discrete for marginal in trial.model.stack.items()]
    keys, data = _observe(trial.model, key, trial.rows, trial.missing)
    fitted = fit_array(keys.fit, data, discrete)

    def posterior(method: Method) -> Posterior:
        is_apart = dependence_method(method.dependence) == Independence() or len(discrete) == 1
        dependence = IndependentPosterior(len(discrete)) if is_apart else fitted.dependence
        component = JoinedPosterior(fitted.marginals, dependence, data, method.scheme)
        return Posterior(component=component, names=fitted.names)

    def drawn(method: Method, key: PRNGKeyArray, draws: int, repeats: int = 1) -> _Outputs:
        draw_key, run_key = jax.random.split(key)

        def models(numbers: Array) -> InputModel:
            return draw_models(posterior(method), draw_key, numbers % draws)

        return _runs(trial, method, run_key, models, draws * repeats)

    def fixed(method: Method, key: PRNGKeyArray, model: InputModel, draws: int) -> _Outputs:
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
        truth = fixed(first, keys.truth, trial.model, _TRUTH_DRAWS)
    return runs, content, truth, jax.random.key_data(keys.methods)


def _values_a_draw(trial: Trial, method: Method) -> int:
    return len(trial.model.names) * (trial.horizon * (method.replications or 1) + 3 * trial.rows)


def _runs(
    trial: Trial,
    method: Method,
    key: PRNGKeyArray,
    models: Callable[[Array], InputModel],
    draws: int,
) -> _Outputs:
    def step(numbers: Array) -> _Outputs:
        sizes = trial.horizon, method.replications or 1
        outputs = simulate(trial.system, key, models(numbers), numbers, jnp.int32(0), *sizes)
        return outputs[trial.scored(list(outputs))]

    size = max(1, min(draws, _MOST_DRAWS_A_STEP, _STEP_VALUES // _values_a_draw(trial, method)))
    numbers = jnp.arange(math.ceil(draws / size) * size).reshape(-1, size)
    return jax.lax.collapse(jax.lax.map(step, numbers), 0, 2)[:draws]


def _records(
    trial: Trial,
    runs: list[np.ndarray],
    content: np.ndarray | None,
    truth: np.ndarray | None,
    entropy: np.ndarray,
) -> list[TrialRecord]:
    def record(method: Method, runs: np.ndarray) -> TrialRecord:
        moments = RunMoments.of(runs)
        interval = cast(EvenMethod, interval_method(method.interval))
        if len(moments.usable_means) < 2:
            return interval_record(method, None, runs, 0, runs.size, trial.level)
        generator = np.random.default_rng(entropy)
        estimate = interval.from_moments(moments, trial.level, trial.rows, generator)
        lost = runs.size - int(moments.count_finite.sum())
        return interval_record(method, estimate, runs, lost, runs.size, trial.level)

    return _with_references(
        list(map(record, trial.methods, runs)),
        None if content is None else _pool_repeats(RunMoments.of(content), trial.content_draws),
        None if truth is None else RunMoments.of(truth),
    )
