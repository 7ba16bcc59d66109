"""``quantify``: simulate under the posterior by the chosen method, and gather the result."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.inference.combining import sources_of
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.streams import check_key
from jaxinput.simulators.base import as_simulator
from jaxinput.simulators.host import HostSimulator
from jaxinput.uncertainty import planning
from jaxinput.uncertainty.analysis import (
    Analysis,
    plug_in_outputs,
    posterior_outputs,
)
from jaxinput.uncertainty.experiment import Experiment
from jaxinput.uncertainty.family_doubt import family_notes
from jaxinput.uncertainty.methods import EVEN_METHODS
from jaxinput.uncertainty.remarks import outside_notes
from jaxinput.uncertainty.request import Request, least_replications, runs_for_quantile
from jaxinput.uncertainty.result import Output, Result
from jaxinput.uncertainty.shares import share_measurer

COSTLY_METHODS = ("metamodel", "sequential")
METHODS = (*EVEN_METHODS, *COSTLY_METHODS, "plug-in")


def quantify(
    key: PRNGKeyArray,
    posterior: Posterior | InputModel,
    simulator: Callable[..., Any],
    horizon: int = 1000,
    *,
    draws: int = 1000,
    level: float = 0.95,
    method: str | None = None,
    quantile: float | None = None,
    replications: int | None = None,
    budget: int | None = None,
    chunk: int | None = None,
) -> Result:
    """Estimate a simulator's expected outputs, with intervals that allow for the limited data.

    Args:
        key: A JAX random key.
        posterior: What :func:`fit` returned, or one InputModel that is taken as exact.
        simulator: A function ``simulate(key, inputs)`` of a (horizon, inputs) array that returns
            a scalar or a dict of scalars; or one from :mod:`jaxinput.simulators` or
            :mod:`jaxinput.external`.
        horizon: The rows of inputs in one run.
        draws: The input models drawn from the posterior.
        level: The probability that an interval should hold.
        method: ``"shrinkage"`` (the default), ``"direct"``, ``"adjusted"``,
            ``"adjusted-johnson"``, ``"two-level"``, ``"posterior-mean"`` or ``"plug-in"``; or,
            for a costly simulator, ``"metamodel"`` or ``"sequential"``.
        quantile: Estimate this quantile of each output from run to run, in place of its mean.
        replications: The runs under each draw. By default, enough to make simulation noise small.
        budget: The most runs in all that the default may choose.
        chunk: The draws simulated at once. It changes memory and speed, not results.

    >>> import jax, jaxinput as ji
    >>> key = jax.random.key(0)
    >>> posterior = ji.fit(key, {"demand": [3, 0, 4, 1, 1, 2] * 10})
    >>> low, high = ji.quantify(key, posterior, lambda key, inputs: inputs.mean(), 50).interval
    >>> low < 11 / 6 < high
    True
    """
    check_key(key)
    method = _checked_method(posterior, method)
    level = planning.check_probability("The level", level)
    horizon, draws = check_count("The horizon", horizon), check_count("draws", draws, minimum=2)
    if quantile is not None:
        quantile = planning.check_probability("The quantile", quantile)
    least = least_replications(method, quantile)
    if replications is not None:
        replications = check_count("replications", replications, least)

    model = posterior.model if isinstance(posterior, Posterior) else posterior
    system, notes = as_simulator(simulator).bind(model)
    keys = planning.split_key(key)
    request = Request(keys, system, horizon, draws, level, quantile, replications, budget, chunk)
    if isinstance(posterior, Posterior) and method != "plug-in":
        experiment, analysis = request.analyse(posterior, method)
        return posterior_result(keys, posterior, experiment, analysis, method, level, notes)

    replications = replications or 1
    runs = max(draws * replications, runs_for_quantile(quantile))
    experiment = request.experiment(posterior, replications, draws)
    usual = planning.run_fixed_model(experiment, keys.plug_in, model, runs)
    outputs, found = plug_in_outputs(usual, runs, level)
    failures = tuple(experiment.failures)
    notes += [*_remarks(experiment, outputs), *found, *outside_notes(experiment, len(failures))]
    sizes = draws, replications, horizon
    return Result(outputs, level, method, *sizes, (*model.notes, *notes), runs, quantile, failures)


def posterior_result(
    keys: planning.Keys,
    posterior: Posterior,
    experiment: Experiment,
    analysis: Analysis,
    method: str,
    level: float,
    simulator_notes: list[str],
) -> Result:
    """Add the plug-in interval to an analysis, and the means to measure its shares."""
    failures, runs, quantile = tuple(experiment.failures), analysis.runs, experiment.quantile
    draws = len(next(iter(analysis.findings.values())).means)
    costly = isinstance(experiment.simulator, HostSimulator) or method in COSTLY_METHODS
    usual_runs = max(contrast_runs(runs) if costly else draws, runs_for_quantile(quantile))
    usual = planning.run_fixed_model(experiment, keys.plug_in, posterior.model, usual_runs)

    models, sources = planning.posterior_models(posterior, keys), sources_of(posterior)
    spared = runs if costly else None
    shares = share_measurer(
        experiment, keys.share, models, posterior.names, sources, analysis.replications, spared
    )
    outputs, found = posterior_outputs(analysis, usual, level, sources, shares)
    notes = (*posterior.notes, *simulator_notes, *_remarks(experiment, outputs), *found)
    notes += (*outside_notes(experiment, len(failures)),)
    if not costly:
        notes += (*family_notes(experiment, keys, posterior, analysis),)
    sizes = draws, analysis.replications, experiment.horizon
    return Result(outputs, level, method, *sizes, notes, runs, quantile, failures)


def _remarks(experiment: Experiment, outputs: dict[str, Output]) -> list[str]:
    if experiment.quantile is not None:
        return []
    return experiment.simulator.remarks({name: o.draw_means for name, o in outputs.items()})


def contrast_runs(runs: int) -> int:
    """How many runs of a costly simulator go to the plug-in interval, beside the interval's."""
    return max(10, runs // 20)


def _checked_method(posterior: Any, method: str | None) -> str:
    if not isinstance(posterior, Posterior | InputModel):
        raise InputError(
            "quantify takes the posterior that fit returns, or an InputModel, not a "
            f"{type(posterior).__name__}."
        )
    if method is None:
        return "shrinkage" if isinstance(posterior, Posterior) else "plug-in"
    check_choice("method", method, METHODS)
    if method != "plug-in" and not isinstance(posterior, Posterior):
        raise InputError(f"The {method} interval needs a posterior, and this is one fixed model.")
    return method
