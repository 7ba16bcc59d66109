"""From a run's rows to the values that its customers take."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinput.numerics.streams import fast_key, fold_each
from jaxinput.simulation.base import Keys, Runs
from jaxinput.simulation.network.layout import NONE, Layout, Stream
from jaxinput.simulation.ticks import Ticks


class Streams(NamedTuple):
    """Times are in ticks."""

    ticks: Ticks
    gaps: Float[Array, "customers replications"]
    classes: Int[Array, "customers replications"]
    first: Int[Array, "customers replications"]
    """Their stages."""
    values: Float[Array, "streams rows replications"]
    lengths: Int[Array, "streams replications"]
    is_sound: Bool[Array, " replications"]

    @staticmethod
    def of(
        layout: Layout, chances: Sequence[Array], keys: Keys, inputs: Runs, blocks: int
    ) -> "Streams":
        (_, rows, count) = inputs.shape
        keys = jax.vmap(fast_key)(keys)
        horizon = rows // blocks

        def uniforms(number: int, blocks: int) -> Array:
            own = fold_each(keys, number)
            each = [
                jax.vmap(lambda key: jax.random.uniform(key, (horizon,)), out_axes=1)(
                    fold_each(own, block)
                )
                for block in range(blocks)
            ]
            return jnp.concatenate(each)

        def values(stream: Stream, blocks: int) -> Array:
            if stream.is_constant:
                return jnp.full((rows, count), chances[stream.chances], inputs.dtype)
            if stream.column == NONE:
                drawn = uniforms(stream.chances, blocks)
                passed = [drawn >= edge for edge in jnp.cumsum(chances[stream.chances])[:-1]]
            else:
                drawn = inputs[stream.column, : blocks * horizon]
                passed = [drawn >= code for code in range(1, len(stream.stations))]
            if stream.stations:
                drawn = jnp.full_like(drawn, stream.stations[0])
                for is_passed, station in zip(passed, stream.stations[1:], strict=True):
                    drawn = jnp.where(is_passed, station, drawn)
            return drawn if stream.of_class == NONE else _only(drawn, classes == stream.of_class)

        def length(stream: Stream) -> Array:
            if stream.of_class != NONE:
                return (classes == stream.of_class).sum(axis=0)
            return jnp.full(count, np.iinfo(np.int32).max if stream.is_constant else rows)

        classes = jnp.zeros((rows, count), jnp.int32)
        if layout.classes is not None:
            classes = values(layout.classes, blocks).astype(jnp.int32)
        first = jnp.zeros((horizon, count), jnp.int32)
        for code, (route, then) in enumerate(layout.entries):
            own = then if route is None else then + values(route, 1).astype(jnp.int32)
            first = jnp.where(classes[:horizon] == code, own, first)
        times = inputs[np.array(layout.time_columns)]
        constants = [
            values(stream, blocks)[None] for stream in layout.streams if stream.is_constant
        ]
        ticks = Ticks.of(jnp.concatenate([times, *constants])[:, :horizon])

        def in_ticks(stream: Stream) -> Array:
            taken = values(stream, blocks)
            return taken if stream.stations else ticks.within(taken)

        return Streams(
            ticks,
            ticks.within(inputs[layout.gaps, :horizon]),
            classes[:horizon],
            first,
            jnp.stack([in_ticks(stream) for stream in layout.streams]),
            jnp.stack([length(stream) for stream in layout.streams]),
            ((times >= 0) & (times < jnp.inf)).all(axis=(0, 1)),
        )

    @property
    def arrival_times(self) -> Float[Array, "customers replications"]:
        """In the times' own unit."""
        return jnp.cumsum(self.gaps, axis=0) / self.ticks.per_unit


def following(stage: Any, station: Array) -> Array:
    """The next stage, given the station that its route gave."""
    station = station.astype(jnp.int32)
    routed = jnp.where(station == NONE, NONE, stage.then + station)
    return jnp.where(stage.route == NONE, stage.then, routed)


def _only(values: Array, kept: Array) -> Array:
    places = jnp.where(kept, jnp.cumsum(kept, axis=0) - 1, len(kept))
    return jnp.zeros_like(values).at[places, jnp.arange(kept.shape[1])].set(values, mode="drop")
