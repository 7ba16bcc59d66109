"""The specification file: marginals and target correlations, written by hand in TOML."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.conditional import Seasonal
from jaxinput.marginals.families import FAMILIES
from jaxinput.models.constructions.chessboard import chessboard
from jaxinput.models.constructions.extremal import extremal_mixture
from jaxinput.models.input_model import InputModel
from jaxinput.models.series import varta
from jaxinput.models.specification import norta
from jaxinput.models.tes_matching import tes
from jaxinput.numerics.arrays import host_floats
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.text import listing, quoted
from jaxinput.storage.toml_file import check_keys, check_version, reading_toml

VERSION = 1

_FAMILIES = {**FAMILIES, "seasonal": Seasonal}
_MIXTURES = {"chessboard": chessboard, "extremal": extremal_mixture}
_LONGEST_LAG = 1000


def read_spec(path: PathLike) -> InputModel:
    """The model that a specification describes. Reading it runs no code."""
    with reading_toml(path) as spec:
        return _model(spec)


def _model(spec: dict[str, Any]) -> InputModel:
    check_version(spec, VERSION)
    check_keys("the specification", spec, ("version", "inputs", "correlation", "tes"))
    if not isinstance(spec.get("inputs"), dict) or not spec["inputs"]:
        raise InputError("There are no inputs. Give each one a table, such as [inputs.demand].")
    marginals = {}
    for name, entry in spec["inputs"].items():
        try:
            marginals[name] = _marginal(entry)
        except InputError as error:
            raise error.about(f"Input {name!r}") from error
    if "tes" in spec:
        if len(marginals) > 1 or "correlation" in spec:
            raise InputError("[tes] is for one input, with no [correlation]. Use pairs with a lag.")
        return _tes_model(marginals, spec["tes"])
    if "correlation" in spec:
        return _correlated_model(marginals, spec["correlation"])
    return InputModel(marginals)


def _correlated_model(marginals: dict[str, Marginal], wanted: Any) -> InputModel:
    settings = ("measure", "copula", "cells", "repair")
    check_keys("[correlation]", wanted, (*settings, "matrix", "weights", "pairs", "matrices"))
    forms = ({"pairs"}, {"matrix"}, {"matrix", "weights"}, {"matrices"})
    if wanted.keys() - settings not in forms:
        raise InputError(
            "[correlation] takes either pairs, or a matrix with optional weights, or matrices for "
            "the lags from 0."
        )
    measure = wanted.get("measure", "pearson")
    copula = wanted.get("copula", "gaussian")
    check_choice("copula", copula, ("gaussian", *_MIXTURES))
    if "cells" in wanted and copula != "chessboard":
        raise InputError('cells goes with copula = "chessboard". Set that, or leave cells out.')
    if "pairs" in wanted:
        wanted = wanted | _from_pairs(wanted["pairs"], list(marginals))
    if copula in _MIXTURES:
        if wanted.keys() & {"matrices", "weights", "repair"}:
            raise InputError(
                f"The copula {copula!r} takes no lags and no weights or repair. Leave them out, or "
                'use copula = "gaussian".'
            )
        options = {"cells": wanted["cells"]} if "cells" in wanted else {}
        return _MIXTURES[copula](marginals, wanted["matrix"], measure, **options)
    if not isinstance(repair := wanted.get("repair", False), bool):
        raise InputError(f"repair must be true or false, not {repair!r}.")
    weights = wanted.get("weights")
    if "matrix" in wanted:
        return norta(marginals, wanted["matrix"], measure, weights=weights, repair=repair)
    if weights is not None:
        raise InputError("The repair of a time series takes no weights. Leave them out.")
    return varta(marginals, wanted["matrices"], measure, repair=repair)


def _tes_model(marginals: dict[str, Marginal], wanted: Any) -> InputModel:
    check_keys("[tes]", wanted, ("autocorrelation", "measure", "stitching"))
    if "autocorrelation" not in wanted:
        raise InputError("[tes] needs the autocorrelation at lag 1, as in autocorrelation = 0.6")
    (marginal,) = marginals.values()
    walk = tes(marginal, **wanted)
    return InputModel(marginals, walk.dependence, notes=walk.notes)


def _marginal(entry: Any) -> Marginal:
    if not isinstance(entry, dict) or "family" not in entry:
        raise InputError('A marginal is a table with a family, such as family = "exponential".')
    arguments = dict(entry)
    family = arguments.pop("family")
    check_choice("family", family, _FAMILIES)
    build: Any = _FAMILIES[family]
    if "from" in arguments:
        source = arguments.pop("from")
        ways = _constructors(build)
        check_choice(f"way to make a {family}", source, ways)
        build = ways[source]
    parameters = inspect.signature(build).parameters
    check_keys(f"the family {family!r}", arguments, parameters)
    _check_complete(family, arguments, parameters)
    return build(**{name: _argument(value) for name, value in arguments.items()})


def _check_complete(
    family: str, arguments: dict[str, Any], parameters: Mapping[str, inspect.Parameter]
) -> None:
    """Python's standard forms, such as a scale of 1, are no defaults for a real quantity."""
    defaults = {name: known.default for name, known in parameters.items() if name not in arguments}
    # Without both ends a beta is a proportion, which has no unit.
    if family == "beta" and defaults.keys() >= {"low", "high"}:
        del defaults["low"], defaults["high"]
    standard = {name: value for name, value in defaults.items() if value in (0, 1)}
    missing = [n for n in defaults if n in standard or defaults[n] is inspect.Parameter.empty]
    if missing:
        lines = listing(f"{name} = {value:g}" for name, value in standard.items())
        advice = f" For its standard form, write {lines}." if standard else ""
        raise InputError(f"The family {family!r} also needs {quoted(missing)}.{advice}")


def _constructors(family: type) -> dict[str, Any]:
    """A family's other constructors, such as ``from_quantiles``, by what they start from."""
    return {
        name.removeprefix("from_"): getattr(family, name)
        for name in dir(family)
        if name.startswith("from_")
        and isinstance(inspect.getattr_static(family, name), staticmethod | classmethod)
    }


def _argument(value: Any) -> Any:
    """A table within a marginal is another marginal, which a wrapper or a mixture holds."""
    if isinstance(value, list):
        return [_argument(item) for item in value]
    return _marginal(value) if isinstance(value, dict) else value


def _from_pairs(pairs: Any, names: list[str]) -> dict[str, np.ndarray]:
    """The same correlations as a ``matrix``, or ``matrices`` by lag; and any ``weights``."""
    form = 'Write pairs = [{ between = ["a", "b"], value = 0.5 }], with an optional weight or lag.'
    if not isinstance(pairs, list):
        raise InputError(form)
    weights = np.ones((len(names), len(names)))
    stated = {}
    for pair in pairs:
        check_keys("a pair", pair, ("between", "value", "weight", "lag"))
        between = pair.get("between")
        numbers = host_floats(
            "A pair's value and weight", [pair.get("value", 0), pair.get("weight", 1)]
        )
        if (
            not isinstance(between, list)
            or len(between) != 2
            or "value" not in pair
            or numbers.ndim > 1
        ):
            raise InputError(form)
        for name in between:
            check_choice("input", name, names)
        i, j = map(names.index, between)
        lag = check_count("A lag", pair.get("lag", 0), 0)
        if (i == j and not lag) or (lag, i, j) in stated:
            raise InputError(
                f"The pair {quoted(between)} must be given once, and be of two inputs or have a "
                "lag."
            )
        if lag * len(names) > _LONGEST_LAG:
            raise InputError(
                f"A lag of {lag:,} is too long to match. Use seasons for a long cycle."
            )
        stated[lag, i, j], weights[i, j] = numbers
        if not lag:
            stated[lag, j, i], weights[j, i] = numbers
    matrices = np.zeros((1 + max((lag for lag, *_ in stated), default=0), *weights.shape))
    np.fill_diagonal(matrices[0], 1)
    for entry, value in stated.items():
        matrices[entry] = value
    entries: dict[str, np.ndarray]
    entries = {"matrix": matrices[0]} if len(matrices) == 1 else {"matrices": matrices}
    if any("weight" in pair for pair in pairs):
        entries["weights"] = weights
    return entries
