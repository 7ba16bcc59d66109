"""``quantify``: simulate under the posterior by the chosen method, and gather the result."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.streams import check_key
from jaxinput.runners.horizon import prepare
from jaxinput.uncertainty.analysis import conclude
from jaxinput.uncertainty.experiment import Experiment
from jaxinput.uncertainty.methods.base import Estimand, IntervalMethod, interval_method
from jaxinput.uncertainty.methods.default import default_method
from jaxinput.uncertainty.methods.plug_in import PlugIn
from jaxinput.uncertainty.result import Result


def quantify(
    key: PRNGKeyArray,
    posterior: Posterior | InputModel,
    simulator: Callable[..., Any],
    horizon: int | str = 1000,
    *,
    draws: int | None = None,
    level: float = 0.95,
    method: str | IntervalMethod | None = None,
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
            a number, a vector or a dict of them; or one from :mod:`jaxinput.simulators` or
            :mod:`jaxinput.external`.
        horizon: The rows of inputs in one run or, for a log's arrivals, a time such as ``"5d"``.
        draws: The input models drawn from the posterior, by default 1,000.
        level: The probability that an interval should hold.
        method: By default ``"shrinkage"``, or ``"regression"`` for a small budget or a simulator
            outside JAX. The papers' are ``"direct"``, ``"adjusted"``, ``"adjusted-johnson"``,
            ``"two-level"``, ``"posterior-mean"`` and ``"plug-in"``.
        quantile: Estimate this quantile of each output from run to run, in place of its mean.
        replications: The runs under each draw. By default, enough to make simulation noise small.
        budget: The most runs in all. About 100 are enough for an interval.
        chunk: The draws simulated at once. It changes memory and speed, not results.

    >>> import jax, jaxinput as ji
    >>> key = jax.random.key(0)
    >>> posterior = ji.fit(key, {"demand": [3, 0, 4, 1, 1, 2] * 10})
    >>> low, high = ji.quantify(key, posterior, lambda key, inputs: inputs.mean(), 50).interval
    >>> low < 11 / 6 < high
    True
    """
    check_key(key)
    named = _checked_method(posterior, method)
    models, ((system, notes),) = prepare(key, posterior, [simulator], horizon)
    effort: dict[str, Any] = {"replications": replications, "budget": budget, "quantile": quantile}
    method = named or default_method(is_costly=not system.is_traceable, draws=draws, **effort)
    experiment = Experiment.of(models, system, draws, chunk, level=level, is_watched=True, **effort)
    return conclude(method, method.analyse(experiment), [*posterior.notes, *notes])


def _checked_method(posterior: Any, choice: str | IntervalMethod | None) -> IntervalMethod | None:
    if isinstance(posterior, Posterior):
        return None if choice is None else interval_method(choice)
    if not isinstance(posterior, InputModel):
        raise InputError(
            "quantify takes the posterior that fit returns, or an InputModel, not a "
            f"{type(posterior).__name__}."
        )
    method = PlugIn() if choice is None else interval_method(choice)
    if method.estimand is not Estimand.FITTED_MODEL:
        raise InputError(
            f"The {method.name} interval needs a posterior, and this is one fixed model."
        )
    return method
