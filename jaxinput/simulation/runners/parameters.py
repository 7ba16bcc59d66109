"""Answer a plain-Python simulator that asks about the draw that it runs under."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxinput.marginals.arrivals import Arrivals
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.conditional import ConditionalMarginal, labels_of
from jaxinput.marginals.export import distinct_levels, has_scipy_family, to_scipy
from jaxinput.models.components import ProductComponent
from jaxinput.models.input_model import InputModel
from jaxinput.simulation.external.stream import Request

_SCORES = np.linspace(-5, 5, 2001)


def answer(model: InputModel, request: Request) -> Any:
    """Something that unpickles without JAX; or text, which says why there is no answer."""
    name, what, conditions = request
    marginal = model.stack.item(position := model.names.index(name))
    if conditions:
        (column, label), *others = conditions
        together = _is_together(model.component, position, model.names.index(column))
        if (
            others
            or not together
            or not isinstance(marginal, ConditionalMarginal)
            or marginal.class_count < 2
        ):
            return f"{name!r} is not fitted given {column!r}; read it without given()"
        marginal = marginal.of_class(
            labels_of(model.stack.item(model.names.index(column))).index(label)
        )
    if what in ("mean", "variance"):
        return float(getattr(marginal, what)())
    if what == "scipy":
        return (
            to_scipy(marginal)
            if has_scipy_family(marginal) or marginal.is_discrete
            else _histogram(marginal)
        )
    if what == "chances":
        if not marginal.is_discrete:
            return f"{name!r} is continuous, so it has no chances"
        values, chances = distinct_levels(marginal)
        labels = labels_of(marginal)
        return {
            labels[int(x)] if labels else x: p
            for x, p in zip(values.tolist(), chances.tolist(), strict=True)
        }
    if not isinstance(marginal, Arrivals):
        return f"{name!r} does not follow the clock; read its mean"
    return (
        np.asarray(marginal.hourly_rates, float).ravel()
        if what == "rates"
        else float(marginal.variances[0])
    )


def _is_together(component: Any, *positions: int) -> bool:
    if not isinstance(component, ProductComponent):
        return True
    return any(
        {*positions} <= {*group} and _is_together(part, *map(group.index, positions))
        for part, group in zip(component.parts, component.groups, strict=True)
    )


def _histogram(marginal: Marginal) -> Any:
    from scipy.stats import rv_histogram

    edges = np.maximum.accumulate(np.asarray(marginal.from_score(_SCORES), float))
    # SciPy has no atoms in a histogram, so they get a sliver each.
    edges += 1e-12 * (abs(edges).max() or 1) * np.arange(len(edges))
    return rv_histogram((np.diff(ndtr(_SCORES)), edges), density=False).freeze()
