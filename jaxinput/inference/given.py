"""Models that the user gives in place of data: one taken as exact, or a batch of draws."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.components import UNKNOWN_ROWS, ComponentPosterior, Source
from jaxinput.marginals.base import Marginal
from jaxinput.models.components import Component
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.text import Block

# pyright: reportIncompatibleVariableOverride=false


class Specified(ComponentPosterior):
    """A model that is taken as exact: every draw is the model itself."""

    component: Component
    scheme: ClassVar[str] = ""

    def __init__(self, component: Component) -> None:
        self.component = component

    @property
    def marginals(self) -> Stack[Marginal]:
        return self.component.stack

    @property
    def dependence(self) -> DependencePosterior:
        return KnownDependence(self.component.dependence)

    @property
    def observations(self) -> Array:
        return to_device(np.empty((0, len(self.marginals))))

    @property
    def sources(self) -> tuple[Source, ...]:
        return (Source("", 0, tuple(range(len(self.marginals)))),)

    def draw(self, key: PRNGKeyArray, index: Array) -> Component:
        return self.component

    def estimate(self) -> Component:
        return self.component


class KnownDependence(DependencePosterior):
    known: Dependence
    name: ClassVar[str] = "specified"

    @property
    def is_serial(self) -> bool:
        return self.known.is_serial

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Dependence:
        return self.known

    def estimate(self) -> Dependence:
        return self.known

    def blocks(self, names: Sequence[str]) -> list[Block]:
        return []


class GivenDraws(Specified):
    """A batch of models from ``jax.vmap``. The most central is the estimate: a mean is no model."""

    batch: Component
    order: Int[Array, " draws"]
    """A random order, so that the first few stand for all even if the batch is a sorted chain."""
    scheme: ClassVar[str] = "given"

    def __init__(self, component: Component, batch: Component, order: Array) -> None:
        self.component = component
        self.batch = batch
        self.order = order

    @staticmethod
    def of(batch: Component) -> "GivenDraws":
        quartiles = np.asarray(_quartiles(batch), float)
        if len(quartiles) < 2:
            raise InputError("A batch of models stands for a posterior, so it needs many draws.")
        is_sound = np.isfinite(quartiles).all(axis=2) & (np.diff(quartiles) >= 0).all(axis=2)
        if not is_sound.all():
            draw, position = np.argwhere(~is_sound)[0]
            raise InputError(
                f"In model {draw} of the batch, marginal {position} is no distribution. Check its "
                "parameters, which cannot be checked under vmap."
            )
        spreads = quartiles.std(axis=0)
        scores = (quartiles - np.median(quartiles, axis=0)) / np.where(spreads > 0, spreads, 1)
        central = _taken(batch, to_device((scores**2).sum(axis=(1, 2)).argmin()))
        order = np.random.default_rng(0).permutation(len(quartiles)).astype(np.int32)
        return GivenDraws(central, batch, to_device(order))

    @property
    def dependence(self) -> DependencePosterior:
        return _GivenDependence(self.component.dependence, self.batch)

    @property
    def sources(self) -> tuple[Source, ...]:
        return (super().sources[0]._replace(rows=UNKNOWN_ROWS),)

    def draw(self, key: PRNGKeyArray, index: Array) -> Component:
        return _taken(self.batch, self.order[index % len(self.order)])


class _GivenDependence(KnownDependence):
    batch: Component
    name: ClassVar[str] = "given"

    @property
    def correlation(self) -> Array:
        return _correlations(self.batch)


def is_batch(models: InputModel) -> bool:
    """Whether an axis of draws comes before each group's axis of like columns."""

    def holds_marginals(group: Any, columns: int) -> bool:
        if any(leaf.shape[:1] != (columns,) for leaf in jax.tree.leaves(group)):
            return False
        try:
            return jax.eval_shape(jax.vmap(lambda part: part.from_score(0.0)), group).ndim == 1
        except (TypeError, ValueError, IndexError):
            return False

    groups = list(zip(models.stack.groups, map(len, models.stack.positions), strict=True))
    has_axis_of_draws = all(
        leaf.shape[1:2] == (size,) for group, size in groups for leaf in jax.tree.leaves(group)
    )
    return has_axis_of_draws and not all(holds_marginals(*each) for each in groups)


@quick_jit
def _taken(batch: Component, index: Array) -> Component:
    return jax.tree.map(lambda leaf: leaf[index], batch)


@quick_jit
def _quartiles(batch: Component) -> Array:
    scores = jnp.array([-0.6745, 0, 0.6745])
    return jax.vmap(lambda draw: draw.stack.map(lambda m: m.from_score(scores)).to_array())(batch)


@quick_jit
def _correlations(batch: Component) -> Array:
    return jax.vmap(lambda draw: draw.dependence.correlation)(batch)
