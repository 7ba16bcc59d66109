"""From what happened in a run to its outputs."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.runtime.log_terms import HOURS
from jaxinput.simulation.network.description import NONE
from jaxinput.simulation.network.events import Loop
from jaxinput.simulation.network.shifts import OpeningHours
from jaxinput.simulation.network.state import History
from jaxinput.simulation.timing import just_after

HOURLY_OUTPUTS = "mean_wait", "share_within", "share_abandoning"
_PERCENTILE_BITS = 20
# XLA fuses a sum of up to so many terms with whatever makes them.
_FUSED_TERMS = 32


class OptionalOutputs(NamedTuple):
    """The outputs that have a meaning for a network, beyond those that all have."""

    is_finite: tuple[bool, ...]
    """For each resource, whether it can run short."""
    hours: tuple[int, ...] = ()
    hour_length: float = 0.0


class Measure(NamedTuple):
    value: Float[Array, "*groups replications"]
    customers: Array | None = None
    """For a mean per customer or per visit, their number. With none, the value is NaN."""

    @staticmethod
    def mean(total: Array, count: Array) -> "Measure":
        return Measure(total / count, count)


class _Group(NamedTuple):
    """Some customers or some visits; or several such groups, along a first axis."""

    waits: Float[Array, "*groups members replications"]
    is_member: Array
    is_served: Array
    is_admitted: Array | bool = True

    def number(self, condition: Array | bool = True) -> Array:
        return _sum((self.is_member & condition).astype(jnp.int32))

    def total(self, values: Array, condition: Array | bool = True) -> Array:
        return _sum(jnp.where(self.is_member & condition, values, 0))

    @property
    def abandoning(self) -> Array:
        return self.number(~self.is_served & self.is_admitted)

    def only(self, condition: Array | bool) -> "_Group":
        return self._replace(is_member=self.is_member & condition)


class Measures(NamedTuple):
    loop: Loop
    history: History
    wanted: OptionalOutputs
    threshold: Array
    """The longest wait that is within it, for each replication."""
    percentile: Array
    opening: OpeningHours | None

    def outputs(self) -> dict[str, Measure]:
        layout = self.loop.layout
        outputs = OrderedDict(self.overall())
        parts = list(self._by_resource()) if len(layout.resources) > 1 else []
        if len(layout.class_names) > 1:
            codes = jnp.arange(len(layout.class_names))[:, None, None]
            labels = [f"{layout.class_title}={name}" for name in layout.class_names]
            by_class = self._of_customers(self.loop.streams.classes == codes)
            parts += [(name, labels, each) for name, each in by_class.items()]
        for whole in list(outputs):
            for name, labels, each in parts:
                outputs.update(_elements(name, labels, each) if name == whole else ())
        outputs.update(self._by_hour())
        return outputs

    def overall(self) -> dict[str, Measure]:
        outputs = self._of_customers(True)
        is_finite = np.array(self.wanted.is_finite)
        if is_finite.any():
            work, staffed = (part[is_finite].sum(axis=0) for part in self._work_and_staffing)
            outputs["utilisation"] = Measure(work / staffed)
        return outputs

    @property
    def customers(self) -> _Group:
        waits, rests = jnp.moveaxis(self.history.customers, 2, 0)
        is_counted = self.loop.window.counts(len(waits))
        return _Group(waits, is_counted, jnp.isfinite(rests), ~jnp.isinf(rests))

    @property
    def _has_arrived(self) -> Array:
        return jnp.arange(len(self.history.customers))[:, None] < self.loop.window.arrivals

    def _of_customers(self, is_chosen: Array | bool) -> dict[str, Measure]:
        layout = self.loop.layout
        window = self.loop.window
        group = self.customers.only(is_chosen)
        stays = group.waits + self.history.customers[..., 1]
        everyone = group.number()
        served = group.only(group.is_served)
        outputs = {"time_in_system": Measure.mean(served.total(stays), served.number())}
        outputs |= self._of_waits(group, 0) if any(self.wanted.is_finite) else {}
        # Those of the warm-up who leave within the window make up for those who outlast it.
        leaves = (
            is_chosen & self._has_arrived & window.holds(self.loop.streams.arrival_times + stays)
        )
        outputs["throughput"] = Measure(_sum(leaves.astype(jnp.int32)) / self._open_time)
        if layout.has_patience:
            outputs["share_abandoning"] = Measure.mean(group.abandoning, everyone)
        if any(layout.is_limited):
            is_lost = jnp.logical_not(group.is_admitted)
            was_held = False if self.history.was_held is None else self.history.was_held
            outputs["share_blocked"] = Measure.mean(group.number(is_lost | was_held), everyone)
            if layout.blocks_within and layout.turns_away:
                outputs["share_lost"] = Measure.mean(group.number(is_lost), everyone)
        return outputs

    def _by_resource(self) -> Iterator[tuple[str, list[str | None], Measure]]:
        """Each output with the names of those that have it, and None for the rest."""
        layout = self.loop.layout
        history = self.history
        rows = layout.levels * self.loop.streams.values.shape[1]
        count = len(layout.stations)
        cells = history.waits[: count * rows].reshape(count, rows, -1)
        is_served = ~jnp.signbit(cells) if layout.has_patience else jnp.array(True)
        visits = _Group(jnp.abs(cells), ~jnp.isnan(cells), is_served)

        def names(wanted: Sequence[bool] | np.ndarray) -> list[str | None]:
            pairs = zip(layout.resources, wanted, strict=False)
            return [name if is_wanted else None for name, is_wanted in pairs]

        stays = history.work.total + history.held.total + visits.total(visits.waits, is_served)
        yield "time_in_system", [*layout.stations], Measure.mean(stays, visits.number(is_served))
        can_wait = names(np.array(self.wanted.is_finite) @ layout.members)
        yield from ((n, can_wait, each) for n, each in self._of_waits(visits, history.lost).items())
        yield "throughput", [*layout.stations], Measure(history.served / self._open_time)
        utilisation = Measure(jnp.divide(*self._work_and_staffing))
        yield "utilisation", names(self.wanted.is_finite), utilisation
        impatient = [stage.station for stage in layout.stages if stage.patience != NONE]
        everyone = visits.number() + history.lost
        blocked = history.lost + history.blocked
        can_abandon = names(np.isin(range(count), impatient))
        yield "share_abandoning", can_abandon, Measure.mean(visits.abandoning, everyone)
        yield "share_blocked", names(layout.is_limited), Measure.mean(blocked, everyone)

    def _of_waits(self, group: _Group, lost: Array | int) -> dict[str, Measure]:
        admitted = group.only(group.is_admitted)
        in_time = group.number(group.is_served & (group.waits <= self.threshold))
        return {
            "mean_wait": Measure.mean(admitted.total(group.waits), admitted.number()),
            "share_within": Measure.mean(in_time, group.number() + lost),
            "wait_percentile": Measure(_percentile(admitted, self.percentile), admitted.number()),
        }

    def _by_hour(self) -> Iterator[tuple[str, Measure]]:
        if not self.wanted.hours:
            return
        hours = just_after(self.loop.streams.arrival_times) // self.wanted.hour_length % HOURS
        names = HOURLY_OUTPUTS if self.loop.layout.has_patience else HOURLY_OUTPUTS[:-1]

        def of_hour(hour: Array) -> list[Measure]:
            group = self.customers.only(hours == hour)
            outputs = self._of_waits(group, 0)
            outputs["share_abandoning"] = Measure.mean(group.abandoning, group.number())
            return [outputs[name] for name in names]

        by_hour = jax.lax.map(of_hour, jnp.array(self.wanted.hours))
        for name, each in zip(names, by_hour, strict=True):
            yield from _elements(f"{name}_by_hour", list(map(str, self.wanted.hours)), each)

    @property
    def _work_and_staffing(self) -> tuple[Array, Array]:
        """Each resource's time busy and on duty. The blocked keep a server, but not a pool's."""
        layout = self.loop.layout
        roster = self.loop.roster
        window = self.loop.window
        work = jnp.where(layout.members[..., None], self.history.work.total, 0).sum(axis=1)
        worked = roster.worked_until(window.end) - roster.worked_until(window.start)
        return (
            work.at[: len(layout.stations)].add(self.history.held.total),
            jnp.where(
                roster.has_shifts[:, None], worked, roster.servers[0, :, None] * self._open_time
            ),
        )

    @property
    def _open_time(self) -> Array:
        times = jnp.stack([self.loop.window.start, self.loop.window.end])
        start, end = times if self.opening is None else self.opening.until(times)
        return end - start


def _elements(
    name: str, labels: Sequence[str | None], each: Measure
) -> Iterator[tuple[str, Measure]]:
    for place, label in enumerate(labels):
        if label is not None:
            yield f"{name}[{label}]", jax.tree.map(itemgetter(place), each)


def _sum(values: Array) -> Array:
    """The sum over a group's members."""
    *groups, members, count = values.shape
    terms = max(n for n in range(1, _FUSED_TERMS + 1) if members % n == 0)
    parts = values.reshape(*groups, -1, terms, count).sum(axis=-2, dtype=values.dtype)
    return parts.sum(axis=-2, dtype=values.dtype)


def _percentile(group: _Group, share: Array) -> Array:
    """The least wait that this share do not pass, to three digits. Sorting would cost far more."""
    # Numbers above 0 are in the order of their bits.
    waits = jnp.where(group.is_member, group.waits, jnp.inf).astype(jnp.float32)
    bits = jax.lax.bitcast_convert_type(waits, jnp.int32)
    rank = jnp.ceil(share * group.number() - 1e-3)

    def narrow(step: Array, low: Array) -> Array:
        trial = low | (1 << 30 >> step).astype(jnp.int32)
        return jnp.where(_sum((bits < trial[..., None, :]).astype(jnp.int32)) < rank, trial, low)

    low = jax.lax.fori_loop(0, _PERCENTILE_BITS, narrow, jnp.zeros(rank.shape, jnp.int32))
    least = jnp.where(group.is_member & (bits >= low[..., None, :]), group.waits, jnp.inf).min(-2)
    return jnp.where(rank > 0, least, jnp.nan)
