"""An input model: a component with names for its columns, and every operation on it."""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.dependence.base import Dependence, Independent
from jaxinput.dependence.empirical import ObservedRows
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.conditional import labels_of
from jaxinput.marginals.export import check_representable
from jaxinput.marginals.wrappers import as_marginal
from jaxinput.models.components import Component, check_unconditional, join
from jaxinput.models.densities import by_row, in_order_of, inverse_rosenblatt, log_prob, rosenblatt
from jaxinput.models.known import check_planned
from jaxinput.models.matching import MEASURES, LagMatcher, Matcher
from jaxinput.models.sampling import DESIGNS, block_count, sample_given, sample_in_blocks
from jaxinput.models.summary import summary
from jaxinput.notes import Note, by_severity
from jaxinput.numerics.arrays import Numbers, float_type, host_floats, is_traced
from jaxinput.numerics.stack import Stack, parts_of
from jaxinput.numerics.streams import check_key, fast_key
from jaxinput.runtime.compiling import tuned_jit
from jaxinput.runtime.jax_modes import auto_sharded, lenient
from jaxinput.runtime.origin import Origin
from jaxinput.runtime.text import default_names, listing

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Module = TypeVar("Module", bound=eqx.Module)


class InputModel(eqx.Module):
    """One joint distribution of a simulation's inputs: a marginal for each, and a dependence.

    Build one here or with ``norta``, or take a fitted one from ``Posterior.model``. One model is
    taken as exact, so an interval from it holds no input uncertainty.

    Every model samples. An operation that its dependence lacks raises ``InputError``:

    - A time series, or a model with seasons, classes or a clock, has no density, Rosenblatt
      transform or NumPyro distribution, and the inputs concerned cannot be ``given``. A series has
      no sampling designs either. In a combination, the other parts' inputs can still be given.
    - A Student copula or a vine has a density for continuous inputs only, and no ``given`` or
      ``correlation``.
    - The observed rows, which also stand in for a copula that they refute, have no density and no
      ``rosenblatt``. A value can be ``given`` if five rows hold it.
    - A base correlation of ±1, or a repaired matrix, leaves no density and no ``rosenblatt``,
      though ``inverse_rosenblatt`` works.
    - The constructions in ``jaxinput.models`` only sample, unless they say otherwise. Use
      ``sample_correlation`` and ``sample_where`` on them. Their dependences can join other
      marginals, as in ``InputModel(marginals, model.dependence)``.

    Args:
        marginals: Marginals or frozen SciPy distributions: a dict by name, or a list whose inputs
            are named x0, x1, …
        dependence: One from ``jaxinput.dependence``. Without it the inputs are independent.
        names: Other names for the inputs, in order.
        notes: What was decided in building it.
        origin: Facts about the data that it was fitted to, such as a log's unit of time.

    Raises:
        InputError: If the parts differ in size, or float32 would overflow a named continuous family
            or round it to a few values. Set ``JAX_ENABLE_X64=1`` for those.

    Example:
        >>> model = ji.InputModel(
        ...     {"gap": ji.marginals.Exponential(2.0), "size": ji.marginals.Discrete([1, 2, 3])},
        ...     ji.dependence.Gaussian.from_correlation([[1, 0.6], [0.6, 1]]),
        ... )
        >>> model.sample(jax.random.key(0), 1000).shape
        (1000, 2)
    """

    component: Component
    names: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[Note, ...] = eqx.field(static=True)
    origin: Origin = eqx.field(static=True)

    def __init__(
        self,
        marginals: Mapping[str, Any] | Sequence[Any] | Stack[Marginal] | Component,
        dependence: Dependence | None = None,
        *,
        names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
        origin: Origin | None = None,
    ) -> None:
        if isinstance(marginals, Mapping):
            names = names or list(marginals)
            marginals = list(marginals.values())
        component = (
            marginals if isinstance(marginals, Component) else _joined(marginals, dependence)
        )
        inputs = len(component.stack)
        dependence = component.dependence
        names = default_names(inputs) if names is None else tuple(map(str, names))
        if not inputs == dependence.dimension == len(names) == len(set(names)):
            raise InputError(
                f"There are {inputs} marginals, but {len(set(names))} different names and a "
                f"dependence for {dependence.dimension} inputs."
            )
        if isinstance(marginals, Sequence):
            for name, marginal in zip(names, marginals, strict=True):
                check_representable(name, as_marginal(marginal))
        self.component = component
        self.names = names
        self.notes = by_severity(notes)
        self.origin = origin or Origin()

    @property
    def stack(self) -> Stack[Marginal]:
        """The marginals, with like families grouped so that they are computed together."""
        return self.component.stack

    @property
    def dependence(self) -> Dependence:
        """How the inputs move together."""
        return self.component.dependence

    @property
    def marginals(self) -> dict[str, Marginal]:
        """Each input's own distribution, by name."""
        return dict(zip(self.names, self.stack.items(), strict=True))

    @lenient
    @auto_sharded
    def sample(
        self,
        key: PRNGKeyArray,
        rows: int,
        *,
        method: str = "random",
        given: Mapping[str, ArrayLike] | None = None,
    ) -> Float[Array, "rows inputs"]:
        """Draw rows of inputs. It works under ``jit``, ``vmap`` and ``grad``.

        With a serial dependence, seasons or the clock, the rows are one series in time order.

        The methods other than ``"random"`` are designs, whose rows depend on each other so that
        their mean varies less. Use one such row a replication, not as the successive inputs of one
        run. For a standard error, repeat the design with several keys.

        - ``"sobol"`` gives Sobol points with a linear scramble and a digital shift. It is best when
          ``rows`` is a power of 2.
        - ``"latin-hypercube"`` gives every input one value in each of ``rows`` equally likely
          strata. The strata follow the ranks of a random sample, which weakens correlations
          slightly when rows are few.
        - ``"antithetic"`` takes rows 0 and 1, 2 and 3, … from opposite normal scores.

        Conditional draws are exact when at most one given value has a probability of its own, as a
        count does. With more, each row ends its own Gibbs chain, whose length grows with their
        correlation, and the gradient is NaN.

        Args:
            key: A JAX random key.
            rows: How many to draw.
            method: ``"random"``, ``"sobol"``, ``"latin-hypercube"`` or ``"antithetic"``.
            given: Values by name for some inputs. The rest are drawn conditionally on them.

        Returns:
            An array of (rows, inputs), in which categories and classes are 0, 1, …

        Raises:
            InputError: If an input cannot take its given value, or given inputs all but determine
                each other. Under ``jit`` these give NaN.
        """
        check_key(key)
        check_choice("sampling method", method, ("random", *DESIGNS))
        rows = check_count("The number of rows", rows)
        check_planned(self, rows)
        if given is not None and (not isinstance(given, Mapping) or given):
            if method != "random":
                raise InputError('Conditional sampling needs the method "random".')
            return sample_given(self.component, self.names, key, rows, given)
        is_divisible = method == "random" and not is_in_order(self)
        if is_divisible and block_count(rows, len(self.names)) > 1:
            return sample_in_blocks(self.component, key, rows)
        return _sample(for_compiling(self), key, rows, method)

    @lenient
    def log_prob(self, values: Numbers) -> Float[Array, "*rows"]:
        """The logarithm of each row's joint density, which for discrete inputs is a probability.

        With two or more discrete values in a row it is a quadrature on 1,024 points, which is good
        to about three digits for a few, and less for many.

        Args:
            values: One row, an array of rows, or a frame whose columns are matched by name.

        Returns:
            One number a row, with −inf outside the support.

        Raises:
            InputError: If the model has no density.
        """
        self._check_unconditional("a density")
        return by_row(log_prob, self.component, in_order_of(self.names, values))

    @lenient
    def rosenblatt(self, values: Numbers) -> Float[Array, "*rows inputs"]:
        """Each input's distribution function given the inputs before it.

        Rows that come from this model become independent uniform values.

        Args:
            values: One row, an array of rows, or a frame whose columns are matched by name.

        Returns:
            Probabilities, in the same shape.

        Raises:
            InputError: If an input is discrete, or the model has no such transform.
        """
        self._check_unconditional("a Rosenblatt transform")
        if any(group.is_discrete for group in self.stack.groups):
            raise InputError(
                "The Rosenblatt transform needs continuous inputs. Only its inverse takes discrete "
                "ones."
            )
        return by_row(rosenblatt, self.component, in_order_of(self.names, values))

    @lenient
    def inverse_rosenblatt(self, uniforms: Numbers) -> Float[Array, "*rows inputs"]:
        """Rows of inputs from independent uniform values, such as a design of your own.

        Args:
            uniforms: Values from 0 to 1: one row, an array of rows, or a frame.

        Returns:
            The inputs, in the same shape.

        Raises:
            InputError: If a value is out of that range, or the model has no such transform.
        """
        uniforms = in_order_of(self.names, uniforms)
        if (
            not is_traced(uniforms)
            and (np.abs(host_floats("Uniforms", uniforms) - 0.5) > 0.5).any()
        ):
            raise InputError("The inverse Rosenblatt transform takes values between 0 and 1.")
        self._check_unconditional("a Rosenblatt transform")
        return by_row(inverse_rosenblatt, self.component, uniforms)

    @lenient
    def correlation(self, measure: str = "pearson", lag: int = 0) -> np.ndarray:
        """Compute the inputs' correlation matrix without sampling. It does not work under ``jit``.

        Args:
            measure: ``"pearson"``, ``"spearman"``, ``"kendall"`` or ``"base"``, as for ``norta``.
            lag: How many rows apart.

        Returns:
            A matrix whose entry (i, j) is of input i with input j, ``lag`` rows earlier.

        Raises:
            InputError: If the scores are not jointly normal. With seasons, classes or a clock, only
                ``"base"`` is given.
        """
        check_choice("measure", measure, MEASURES)
        lag = check_count("The lag", lag, minimum=0)
        if is_traced(self):
            raise InputError("A model's correlation cannot be computed under jit, vmap or grad.")
        if measure != "base" and parts_of(self.dependence, ObservedRows):
            raise InputError(
                "This model's rows are the observed ones, and not a copula's. Measure their "
                "correlation with jaxinput.models.sample_correlation."
            )
        base = self.dependence.lagged_correlation(lag)
        # A steep curve would magnify the rounding in a correlation of ±1.
        base = np.where(np.abs(base) > 1 - 4 * np.finfo(float_type()).eps, np.sign(base), base)
        if measure == "base":
            return base
        check_matchable(self)
        if lag:
            return LagMatcher(self.stack, self.names, measure).correlation(base, lag)
        return Matcher(self.stack, self.names, measure).correlation(base)

    def to_numpyro(self) -> "Distribution":
        """This model as a NumPyro distribution of vectors, to sample from or to observe.

        Its support is declared as all real vectors, with a density of 0 outside the marginals'. Use
        it for observed and forward-sampled sites: NUTS cannot move a discrete site, and diverges at
        a bounded one's edge.

        Returns:
            The distribution.

        Raises:
            InputError: If the model is a time series, or has seasons, classes or a clock.
        """
        from jaxinput.models.numpyro_distribution import ModelDistribution

        self._check_unconditional("a NumPyro distribution")
        if self.dependence.is_serial:
            raise InputError("NumPyro takes rows as independent, and these are a time series.")
        return ModelDistribution(for_compiling(self))

    # Equinox hashes the arrays and fails, which would rule out jax.jit(model.sample).
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return summary(self.stack, self.dependence, self.names, self.notes)

    def _check_unconditional(self, operation: str) -> None:
        check_unconditional(self.component, self.names, operation)


def _joined(marginals: Any, dependence: Any) -> Component:
    if not isinstance(marginals, Stack):
        if not isinstance(marginals, Sequence) or not marginals:
            raise InputError("A model takes a list or a dict of at least one marginal.")
        marginals = Stack.of([as_marginal(marginal) for marginal in marginals])
    if not isinstance(dependence, Dependence | None):
        raise InputError(
            "The dependence must come from jaxinput.dependence, such as "
            f"Gaussian.from_correlation(matrix), not be a {type(dependence).__name__}."
        )
    return join(marginals, Independent(len(marginals)) if dependence is None else dependence)


def check_model(model: Any) -> InputModel:
    if not isinstance(model, InputModel):
        raise InputError(
            f"This takes one model, such as posterior.model, not a {type(model).__name__}."
        )
    model._check_unconditional("this")
    return model


def check_matchable(model: InputModel) -> None:
    if conditions := dict.fromkeys(model.component.conditions.values()):
        raise InputError(
            f"With {listing(conditions)}, the values' correlations differ from row to row. Use the "
            'measure "base", which all rows share, or measure a sample.'
        )


def is_in_order(model: InputModel) -> bool:
    """Whether a row depends on those before it, or on how many they are."""
    return model.dependence.is_serial or model.component.varies_in_time


def class_labels(model: InputModel) -> dict[str, tuple[str, ...]]:
    return {model.names[at]: labels for at, labels in model.stack.by_position(labels_of).items()}


def sample_runs(
    model: InputModel, key: PRNGKeyArray, horizon: int, replications: int
) -> Float[Array, "inputs horizon replications"]:
    """Inputs for several replications, laid out for a scan that runs them side by side."""
    return model.component.run(fast_key(key), None, horizon, replications)[0]


@tuned_jit
def continue_run(
    model: InputModel, key: PRNGKeyArray, state: Any, rows: int
) -> tuple[Float[Array, "rows inputs"], Any]:
    """The rows that follow ``state`` in one run without end, which starts from None."""
    values, state = model.component.run(fast_key(key), state, rows, 1)
    return values[:, :, 0].T, state


def for_compiling(module: Module, **replacements: Any) -> Module:
    """A copy without its notes and origin, which are static and would force a new compilation."""
    bare = copy.copy(module)
    for name, value in {"notes": (), "origin": Origin(), **replacements}.items():
        object.__setattr__(bare, name, value)
    return bare


@tuned_jit
def _sample(model: InputModel, key: PRNGKeyArray, rows: int, method: str) -> Array:
    if method == "random":
        return sample_runs(model, key, rows, 1)[:, :, 0].T
    scores = DESIGNS[method](model.dependence, fast_key(key), rows)
    return model.component.from_scores(scores[:, :, None])[:, :, 0].T
