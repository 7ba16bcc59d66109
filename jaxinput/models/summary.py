"""An input model in plain text."""

import dataclasses
from typing import Any

import jax
import jax.core
import numpy as np

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.conditional import Classes, ConditionalMarginal, Seasonal
from jaxinput.marginals.quantile_defined import Tabulated
from jaxinput.models.constructions.joint import Implied
from jaxinput.notes import Note
from jaxinput.numerics.arrays import is_traced
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.text import aligned, counted, note_lines, quoted

_MOST_ROWS = 30
_MOST_SHOWN = 10
_SHOWN_LAGS = 7


def summary(
    marginals: Stack[Marginal],
    dependence: Dependence,
    names: tuple[str, ...],
    notes: tuple[Note, ...],
) -> str:
    kind = type(dependence).__name__
    if not _is_one_known_model(marginals, dependence):
        return f"InputModel({quoted(names)}; {kind} dependence; traced or batched)"
    items = jax.tree.map(np.asarray, marginals).items()[:_MOST_ROWS]
    table = [(name, _described(item)) for name, item in zip(names, items, strict=False)]
    if len(names) > _MOST_ROWS:
        table.append(("…", f"{len(names) - _MOST_ROWS:,} more"))
    parts = [
        f"A model of {counted(len(names), 'input')}, with {kind} dependence.",
        aligned([("input", "marginal"), *table]),
        _correlation_text(dependence, names),
        _lag_text(dependence, names),
        note_lines(notes),
    ]
    return "\n\n".join(filter(None, parts))


def _matrix_text(matrix: np.ndarray, names: tuple[str, ...]) -> str:
    """A correlation matrix or, if it is large, its strongest entries."""
    if len(matrix) <= _MOST_SHOWN:
        rows = [(name, *(f"{r: .2f}" for r in matrix[i])) for i, name in enumerate(names)]
        return aligned([("", *names), *rows])
    first, second = np.triu_indices(len(matrix), 1)
    strongest = np.argsort(-np.abs(matrix[first, second]), kind="stable")[:_MOST_SHOWN]
    pairs = zip(first[strongest], second[strongest], strict=True)
    return aligned([(names[i], names[j], f"{matrix[i, j]: .2f}") for i, j in pairs])


def _correlation_text(dependence: Dependence, names: tuple[str, ...]) -> str:
    try:
        with jax.core.eval_context():
            matrix = np.asarray(dependence.correlation)
    except InputError:
        return ""
    if np.count_nonzero(matrix) == len(matrix):
        return ""
    title = "Base correlation" if len(matrix) <= _MOST_SHOWN else "Strongest base correlations"
    return f"{title}:\n{_matrix_text(matrix, names)}"


def _lag_text(dependence: Dependence, names: tuple[str, ...]) -> str:
    if not dependence.is_serial:
        return ""
    try:
        lagged = np.transpose(
            [np.diag(dependence.lagged_correlation(k + 1)) for k in range(_SHOWN_LAGS)]
        )
    except InputError:
        return ""
    rows = [(name, *(f"{r: z.2f}" for r in row)) for name, row in zip(names, lagged, strict=True)]
    header = ("lag", *(f" {lag + 1}" for lag in range(_SHOWN_LAGS)))
    return f"Base autocorrelation:\n{aligned([header, *rows[:_MOST_SHOWN]])}"


def _is_one_known_model(marginals: Stack[Marginal], dependence: Dependence) -> bool:
    """JAX rebuilds models with any leaves at all: tracers, batches, axis numbers or None."""
    leaves = jax.tree.leaves((marginals, dependence), is_leaf=lambda leaf: leaf is None)
    if is_traced(leaves) or not all(isinstance(x, np.ndarray | jax.Array | None) for x in leaves):
        return False

    def one_row() -> tuple[Any, Any]:
        values = marginals.map(lambda marginal: marginal.from_score(0.0)).to_array()
        return values, dependence.scores(jax.random.key(0), 1, 1)

    try:
        values, scores = jax.eval_shape(one_row)
    # Arrays of the wrong shapes can fail in any way.
    except Exception:
        return False
    sizes_fit = all(
        len(leaf) == len(positions)
        for group, positions in zip(marginals.groups, marginals.positions, strict=True)
        for leaf in jax.tree.leaves(group)
    )
    return sizes_fit and values.shape == scores.shape[:1]


def _described(value: Any) -> str:
    if isinstance(value, Stack):
        return _described(tuple(value.items()))
    if isinstance(value, Tabulated):
        return "Tabulated(…)"
    if isinstance(value, Implied):
        mean, variance = map(_described, value.known_moments[:2])
        return f"Implied(mean={mean}, variance={variance})"
    if isinstance(value, ConditionalMarginal):
        kinds = dict.fromkeys(type(group).__name__ for group in value.components.groups)
        parts = counted(len(value.components), "season" if isinstance(value, Seasonal) else "part")
        return f"{type(value).__name__}({parts}: {', '.join(kinds)})"
    if isinstance(value, Arrivals):
        return f"Arrivals({np.sum(value.rates):.5g} a {'week' if len(value.rates) > 1 else 'day'})"
    if isinstance(value, Classes):
        return f"Classes({', '.join(value.labels)})"
    if isinstance(value, Marginal):
        fields = (field.name for field in dataclasses.fields(value))
        settings = ", ".join(f"{name}={_described(getattr(value, name))}" for name in fields)
        return f"{type(value).__name__}({settings})"
    if isinstance(value, np.ndarray) and value.size > 6:
        return f"[{value.flat[0]:.5g} … {value.flat[-1]:.5g}]"
    if isinstance(value, tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return f"[{', '.join(map(_described, value))}]"
    return f"{value:.5g}" if isinstance(value, np.ndarray | np.floating) else str(value)
