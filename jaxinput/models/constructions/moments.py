"""Models from four moments an input: the multivariate Johnson and Pearson, and Stanfield's."""

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.from_summaries import pearson
from jaxinput.marginals.johnson import Johnson
from jaxinput.models.constructions.joint import PILOT_ROWS, Implied, Joint
from jaxinput.models.input_model import InputModel
from jaxinput.models.matching import checked_target
from jaxinput.models.specification import norta
from jaxinput.models.transforms import from_scores
from jaxinput.numerics.arrays import Numbers, host_floats, to_device
from jaxinput.numerics.matrices import product
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import default_names

System = Callable[..., Marginal]

# The system of distributions that each method draws on.
_SYSTEMS: dict[str, System] = {
    "johnson": Johnson.from_moments,
    "stanfield": Johnson.from_moments,
    "pearson": pearson,
}


class Stanfield(Joint):
    """The dependence of ``factor @ parts``, for independent, standardised parts."""

    parts: Stack[Marginal]
    factor: Float[Array, "inputs inputs"]

    def values(self, key: PRNGKeyArray, rows: int) -> Array:
        return _combined(self.parts, self.factor, key, rows)


@lenient
def from_moments(
    moments: Mapping[str, Numbers] | Sequence[Numbers], matrix: Numbers, method: str = "johnson"
) -> InputModel:
    """Build a model from four moments an input, and their Pearson correlations.

    ``"pearson"`` is a simpler multivariate Pearson distribution than Parrish's: the mixed third and
    fourth moments follow from the rest, and cannot be set. For marginals that are themselves
    Pearson's, give ``marginals.pearson`` to ``norta``.

    Only ``"johnson"`` gives a model with ``log_prob``, ``correlation`` and ``given``. Under the
    other two, ``model.marginals`` has no bounds, and its quantiles come from 16,384 trial rows, an
    error of up to about 0.01 in probability that does not affect the samples.

    Args:
        moments: For each input, in a list or a dict by name: its mean, variance, skewness and
            excess kurtosis.
        matrix: The Pearson correlations.
        method: ``"johnson"`` joins Johnson marginals by a Gaussian copula. ``"stanfield"`` takes
            linear combinations of independent Johnson variables, so no matrix needs repair, but the
            marginals are of no named family and depend on the inputs' order. ``"pearson"`` does
            likewise with variables of Pearson's system.

    Returns:
        The model.

    Raises:
        InputError: If an input's moments are impossible or, in a linear combination, out of reach
            after the inputs before it. The message names the input.

    Example:
        >>> moments = {"a": (10, 4, 1, 2), "b": (0, 1, 0, 0)}
        >>> model = ji.models.from_moments(moments, [[1, 0.5], [0.5, 1]])
        >>> round(float(model.marginals["a"].skewness()), 3)
        1.0
    """
    check_choice("method", method, _SYSTEMS)
    is_named = isinstance(moments, Mapping)
    table = host_floats("The moments", list(moments.values()) if is_named else moments)
    if table.ndim != 2 or table.shape[1] != 4:
        raise InputError("Give each input four moments: mean, variance, skewness, excess kurtosis.")
    names = tuple(map(str, moments)) if is_named else default_names(len(table))
    system = _SYSTEMS[method]
    marginals = {
        name: _member(system, row, f"Input {name!r}")
        for name, row in zip(names, table, strict=True)
    }
    if method == "johnson":
        return norta(marginals, matrix)
    return _linear(system, table, checked_target(matrix, names), names)


def _linear(
    system: System, moments: np.ndarray, target: np.ndarray, names: tuple[str, ...]
) -> InputModel:
    if np.linalg.eigvalsh(target)[0] < 1e-10:
        raise InputError(
            "A linear combination needs a positive definite matrix. Move its largest entries "
            'towards 0, or use the method "johnson".'
        )
    factor = np.linalg.cholesky(target)
    # Cumulants of independent terms add, each scaled by a power of its coefficient.
    shapes = np.linalg.solve(factor**3, moments[:, 2]), np.linalg.solve(factor**4, moments[:, 3])
    blame = (
        "A linear combination cannot give {!r} its moments after the inputs before it. Put it "
        'earlier, or use the method "johnson". Its own part fails thus'
    )
    members = [
        _member(system, [0, 1, skewness, kurtosis], blame.format(name))
        for name, skewness, kurtosis in zip(names, *shapes, strict=True)
    ]
    parts = Stack.of(members)
    pilot = np.asarray(_combined(parts, to_device(factor), jax.random.key(0), PILOT_ROWS))
    tables = [
        Implied.from_sample(column, np.array([0, 1, *row[2:]]))
        for column, row in zip(pilot, moments, strict=True)
    ]
    marginals = list(map(Implied.rescaled, tables, moments[:, 0], np.sqrt(moments[:, 1])))
    return InputModel(marginals, Stanfield(Stack.of(tables), parts, to_device(factor)), names=names)


def _member(system: System, moments: np.ndarray | list[float], subject: str) -> Marginal:
    try:
        return system(*moments)
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error


@jax.jit(static_argnames="rows")
def _combined(parts: Stack[Marginal], factor: Array, key: PRNGKeyArray, rows: int) -> Array:
    return product(factor, from_scores(parts, jax.random.normal(key, (len(parts), rows))))
