"""What a user says to define a study of intervals."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxinput.analysis.estimate import IntervalMethod, interval_method
from jaxinput.errors import InputError, check_choice, check_count, check_probability
from jaxinput.inference.components import SCHEMES
from jaxinput.inference.methods.base import dependence_method
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.arrays import host_floats
from jaxinput.simulation.base import as_simulator


@dataclass(frozen=True)
class Problem:
    """A true input model for a study, and the simulator whose mean output is wanted.

    Args:
        name: Its name in the summary.
        model: The truth, from which each macro-replication draws its data.
        simulator: Any that ``ji.quantify`` takes. Settings that default to a quantile of the inputs
            are taken from the true model.
        horizon: The rows of inputs in one run.
        output: Which output to score, if there are several.
        truth: That output's true mean. Without it, each macro-replication also simulates the true
            model, and those runs are pooled.
        missing: The share of the data's cells to blank, completely at random.

    Raises:
        InputError: If the model is not one ``InputModel``, or a setting is out of range.
    """

    name: str
    model: InputModel
    simulator: Callable[..., Any]
    horizon: int = 1000
    _: KW_ONLY
    output: str | None = None
    truth: float | None = None
    missing: float = 0.0

    def __post_init__(self) -> None:
        _check_name("problem", self.name)
        if not isinstance(self.model, InputModel):
            raise InputError(
                "A problem's truth is one InputModel, such as ji.norta(...) or posterior.model, "
                f"not a {type(self.model).__name__}."
            )
        as_simulator(self.simulator)
        _settle(self, horizon=check_count("The horizon", self.horizon))
        if self.truth is not None:
            if (truth := host_floats("The truth", self.truth)).ndim:
                raise InputError(f"The truth must be one number, not {self.truth!r}.")
            _settle(self, truth=float(truth))
        if self.missing != 0:
            _settle(self, missing=check_probability("The share that is missing", self.missing))


@dataclass(frozen=True)
class Method:
    """A way to get from data to an interval, for a study to score.

    The defaults are those of ``ji.fit`` and ``ji.quantify``.

    Args:
        name: Its name in the summary.
        marginals: The columns' distributions, as for ``ji.fit``.
        dependence: How the columns are joined, as for ``ji.fit``.
        scheme: How posterior draws are made, as for ``ji.fit``.
        interval: The ``method`` of ``ji.quantify``. With a small budget, the default becomes the
            regression.
        draws: The input models drawn from the posterior.
        replications: The runs under each draw. By default, enough to make simulation noise small.
        budget: The most runs for one interval.

    Raises:
        InputError: If a choice is unknown, or a count is too small.
    """

    name: str = "default"
    _: KW_ONLY
    marginals: Any = "empirical"
    dependence: Any = "auto"
    scheme: str = "joint"
    interval: str | IntervalMethod = "shrinkage"
    draws: int = 1000
    replications: int | None = None
    budget: int | None = None

    def __post_init__(self) -> None:
        _check_name("method", self.name)
        dependence_method(self.dependence)
        check_choice("scheme", self.scheme, SCHEMES)
        least = interval_method(self.interval, "interval").fewest_runs(None)
        _settle(self, draws=check_count("draws", self.draws, minimum=2))
        if self.replications is not None:
            _settle(self, replications=check_count("replications", self.replications, least))
        if self.budget is not None:
            _settle(self, budget=check_count("budget", self.budget))


@dataclass(frozen=True)
class Study:
    """Every method, on every problem, with each number of rows of data.

    A macro-replication draws one data set from a problem's true model, fits it and simulates. If
    every method has empirical marginals, a ``"gaussian"`` or ``"independent"`` dependence and a
    stated number of replications, those run in one compiled program, which is faster in a long
    study. The chains then make 512 sweeps without a check of convergence, and a column is discrete
    if its true marginal is. Otherwise each data set goes through ``ji.fit``, with all its choices.

    Args:
        problems: One ``Problem``, or several.
        rows: The sizes of the data sets.
        methods: One ``Method``, or several. By default, the default interval and the plug-in one.
        macroreps: The data sets drawn for each problem and size. All methods see the same ones.
        level: The probability that an interval should hold.
        content_draws: Fresh draws from the first method's posterior in each macro-replication.
            An interval's probability content is the share of their mean outputs that it holds.
        content_runs: The runs of each such draw, by default 20 times that method's.

    Raises:
        InputError: If a name or a size comes twice, or a count is too small.
    """

    problems: Problem | Sequence[Problem]
    rows: int | Sequence[int] = 100
    methods: Method | Sequence[Method] | None = None
    _: KW_ONLY
    macroreps: int = 100
    level: float = 0.95
    content_draws: int = 5
    content_runs: int | None = None

    def __post_init__(self) -> None:
        defaults = Method(), Method("plug-in", interval="plug-in")
        rows = tuple(check_count("A number of rows", n, minimum=3) for n in as_tuple(self.rows))
        _check_distinct("number of rows", rows)
        _settle(
            self,
            problems=_named(Problem, self.problems),
            rows=rows,
            methods=_named(Method, defaults if self.methods is None else self.methods),
            macroreps=check_count("macroreps", self.macroreps),
            level=check_probability("The level", self.level),
            content_draws=check_count("content_draws", self.content_draws, minimum=0),
        )
        if self.content_runs is not None:
            _settle(self, content_runs=check_count("content_runs", self.content_runs))


def as_tuple(given: Any) -> tuple[Any, ...]:
    several = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    return tuple(given) if several else (given,)


def _named(kind: type, given: Any) -> tuple[Any, ...]:
    for item in (items := as_tuple(given)):
        if not isinstance(item, kind):
            raise InputError(f"Expected a jaxinput.studies.{kind.__name__}, not {item!r}.")
    _check_distinct(kind.__name__.lower(), [item.name for item in items])
    return items


def _check_distinct(what: str, names: Sequence[Any]) -> None:
    if not names:
        raise InputError(f"A study needs at least one {what}.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The {what} {repeated[0]!r} comes twice. Each must be different.")


def _check_name(what: str, name: Any) -> None:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"A {what} takes its name first, as text, not {name!r}.")


def _settle(frozen: Any, **fields: Any) -> None:
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)
