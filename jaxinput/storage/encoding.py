"""Turn a model or a posterior into JSON and raw arrays, and back, without running stored code."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxinput.dependence import Autoregressive, Factor, Gaussian, Independent, OwnLags, Tes
from jaxinput.dependence.blocks import Blocks
from jaxinput.dependence.clustered import Clustered
from jaxinput.dependence.either import Either
from jaxinput.dependence.pairs import Pair
from jaxinput.dependence.student import StudentCopula
from jaxinput.dependence.vine import Vine
from jaxinput.dependence.vine_wiring import Wiring
from jaxinput.errors import InputError
from jaxinput.inference.chains import Convergence
from jaxinput.inference.clusters import ClusterPosterior
from jaxinput.inference.combining import BlocksPosterior, SourceMarginal
from jaxinput.inference.empirical import DirichletPosterior
from jaxinput.inference.factors.fitting import FactorPosterior
from jaxinput.inference.families.candidates import Candidate
from jaxinput.inference.families.conjugate import ExponentialPosterior, GammaPosterior
from jaxinput.inference.families.flexible import JohnsonPosterior, KernelPosterior
from jaxinput.inference.families.likelihood import Cells
from jaxinput.inference.families.parametric import ParametricPosterior
from jaxinput.inference.gaussian import GaussianPosterior
from jaxinput.inference.independent import IndependentPosterior
from jaxinput.inference.posterior import Column, Posterior
from jaxinput.inference.series.posterior import SerialPosterior
from jaxinput.inference.series.seasonal_columns import SeasonalPosterior
from jaxinput.inference.tails.posterior import TailPosterior
from jaxinput.inference.tails.student import StudentDraws
from jaxinput.inference.tails.vine import VineDraws
from jaxinput.inference.vine_wishart import EdgePosterior
from jaxinput.marginals.implied import Implied
from jaxinput.marginals.names import STORED_MARGINALS
from jaxinput.marginals.one_of import OneOf
from jaxinput.marginals.seasonal import Seasonal
from jaxinput.models.constructions.bezier import BezierSurface
from jaxinput.models.constructions.chessboard import Chessboard
from jaxinput.models.constructions.elliptical import Elliptical
from jaxinput.models.constructions.extremal import Extremal
from jaxinput.models.constructions.kernel import Kernel
from jaxinput.models.constructions.moments import Stanfield
from jaxinput.models.constructions.rank_vine import RankVine
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.stack import Stack

# The only classes that a file can name. Their names and fields are part of the file format.
STORED_CLASSES: dict[str, type] = {
    stored.__name__: stored
    for stored in (
        Autoregressive,
        BezierSurface,
        Blocks,
        BlocksPosterior,
        Candidate,
        Cells,
        Chessboard,
        ClusterPosterior,
        Clustered,
        Column,
        Convergence,
        DirichletPosterior,
        EdgePosterior,
        Either,
        Elliptical,
        ExponentialPosterior,
        Extremal,
        Factor,
        FactorPosterior,
        GammaPosterior,
        Gaussian,
        GaussianPosterior,
        Implied,
        Independent,
        IndependentPosterior,
        InputModel,
        JohnsonPosterior,
        Kernel,
        KernelPosterior,
        OneOf,
        OwnLags,
        Pair,
        ParametricPosterior,
        Posterior,
        RankVine,
        Seasonal,
        SeasonalPosterior,
        SerialPosterior,
        SourceMarginal,
        Stack,
        Stanfield,
        StudentCopula,
        StudentDraws,
        TailPosterior,
        Tes,
        Vine,
        VineDraws,
        Wiring,
        *STORED_MARGINALS,
    )
}


class UnknownPartError(Exception):
    """The file names a class or a field that this release does not have."""


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """A JSON value that refers to arrays by their place in ``arrays``, where they are appended."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        arrays.append(array.astype(array.dtype.newbyteorder("<"), copy=False))
        return {"array": len(arrays) - 1, "dtype": array.dtype.name, "shape": list(array.shape)}
    name = type(value).__name__
    if STORED_CLASSES.get(name) is not type(value):
        raise InputError(f"A model file holds only jaxinput's own classes, and {name} is not one.")
    names = (field.name for field in dataclasses.fields(value))
    return {"class": name, "fields": {key: encode(getattr(value, key), arrays) for key in names}}


def decode(value: Any, read_array: Callable[[dict[str, Any]], Any]) -> Any:
    if isinstance(value, list):
        return tuple(decode(item, read_array) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return read_array(value)
    if value["class"] not in STORED_CLASSES:
        raise UnknownPartError(value["class"])
    stored = STORED_CLASSES[value["class"]]
    fields = {field.name: field for field in dataclasses.fields(stored)}
    if unknown := value["fields"].keys() - fields.keys():
        raise UnknownPartError(f"{stored.__name__}.{min(unknown)}")
    # Constructors take users' arguments, not stored fields, so fill the fields in as JAX does.
    instance = object.__new__(stored)
    for name, field in fields.items():
        # A field added since the file was written must have a default.
        if name in value["fields"] or field.default is dataclasses.MISSING:
            object.__setattr__(instance, name, decode(value["fields"][name], read_array))
        else:
            object.__setattr__(instance, name, field.default)
    return instance
