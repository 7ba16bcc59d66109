"""From what happened in a run to its outputs."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.durations import HOURS
from jaxinput.simulators.base import Outputs
from jaxinput.simulators.network.events import History, Loop
from jaxinput.simulators.network.layout import NONE
from jaxinput.simulators.network.shifts import OpeningHours

BATCHES = 40
_PERCENTILE_BITS = 20


class Wanted(NamedTuple):
    """The outputs that have a meaning for a network, beyond those that all have."""

    is_finite: tuple[bool, ...]
    """For each resource, whether it can run short."""
    hours: tuple[int, ...] = ()
    hour_length: float = 0.0


class _Group(NamedTuple):
    """Some customers, or some visits."""

    waits: Float[Array, "members replications"]
    rests: Float[Array, "members replications"]
    """Of their stays. NaN for those who abandoned, and infinite for those turned away."""
    is_member: Array

    def count(self, condition: Array | bool = True) -> Array:
        return (self.is_member & condition).sum(axis=0, dtype=self.waits.dtype)

    def total(self, values: Array, condition: Array | bool = True) -> Array:
        return jnp.where(self.is_member & condition, values, 0).sum(axis=0)

    def only(self, condition: Array | bool) -> "_Group":
        return self._replace(is_member=self.is_member & condition)


class Measures(NamedTuple):
    loop: Loop
    history: History
    wanted: Wanted
    threshold: Array
    percentile: Array
    opening: OpeningHours | None

    def outputs(self) -> Outputs:
        layout, everyone = self.loop.layout, self.customers
        parts = {}
        for number, name in enumerate(layout.resources if len(layout.resources) > 1 else ()):
            own = self._of_station(number) if name in layout.stations else {}
            parts[f"[{name}]"] = own | self._utilisation(slice(number, number + 1))
        for code, name in enumerate(layout.class_names if len(layout.class_names) > 1 else ()):
            own = self.loop.streams.classes == code
            parts[f"[{layout.class_title}={name}]"] = self._of_customers(own)
        found = OrderedDict(self.overall())
        for name in list(found):
            found.update((name + part, own[name]) for part, own in parts.items() if name in own)
        found.update(self._by_hour(everyone))
        return found

    def overall(self) -> Outputs:
        return self._of_customers(True) | self._utilisation(slice(None))

    def batch_means(self) -> Float[Array, "replications batches"]:
        """Of the waits, in order of arrival and with the warm-up. NaN where a batch is short."""
        waits = self.history.customers[..., 0]
        waits = jnp.where(
            jnp.arange(len(waits))[:, None] < self.loop.window.arrivals, waits, jnp.nan
        )
        size = max(len(waits) // BATCHES, 1)
        return waits[: size * BATCHES].reshape(-1, size, waits.shape[1]).mean(axis=1).T

    @property
    def customers(self) -> _Group:
        window, (waits, rests) = self.loop.window, jnp.moveaxis(self.history.customers, 2, 0)
        numbers = jnp.arange(len(waits))[:, None]
        return _Group(waits, rests, (numbers >= window.warmup) & (numbers < window.arrivals))

    def _visits(self, station: int) -> _Group:
        rows = self.loop.layout.levels * self.loop.streams.values.shape[1]
        customer, _, waits, rests = jnp.moveaxis(self.history.visits[station * rows :][:rows], 2, 0)
        return _Group(waits, rests, customer >= self.loop.window.warmup)

    def _of_customers(self, is_own: Array | bool) -> dict[str, Array]:
        layout, window, group = self.loop.layout, self.loop.window, self.customers.only(is_own)
        found, everyone = self._of_waits(group, 0, 0, any(self.wanted.is_finite)), group.count()
        left = jnp.cumsum(self.loop.streams.gaps, axis=0) + group.waits + group.rests
        # Those of the warm-up who leave within the window make up for those who outlast it.
        is_own &= jnp.arange(len(left))[:, None] < window.arrivals
        leaving = (is_own & (left >= window.start) & (left <= window.end)).sum(axis=0)
        found["throughput"] = leaving / self._open_time
        if layout.has_patience:
            found["share_abandoning"] = group.count(jnp.isnan(group.rests)) / everyone
        if any(layout.is_limited):
            is_lost = jnp.isinf(group.rests)
            was_held = False if self.history.was_held is None else self.history.was_held
            found["share_blocked"] = group.count(is_lost | was_held) / everyone
            if layout.blocks_within:
                found["share_lost"] = group.count(is_lost) / everyone
        return found

    def _of_station(self, station: int) -> dict[str, Array]:
        layout, history, group = self.loop.layout, self.history, self._visits(station)
        lost, can_wait = (
            history.lost[station],
            any(np.array(self.wanted.is_finite)[layout.members[:, station]]),
        )
        found = self._of_waits(group, lost, history.held.total[station], can_wait)
        found["throughput"] = history.served[station] / self._open_time
        if any(own.station == station and own.patience != NONE for own in layout.stages):
            found["share_abandoning"] = group.count(jnp.isnan(group.rests)) / (group.count() + lost)
        if layout.is_limited[station]:
            found["share_blocked"] = (lost + history.blocked[station]) / (group.count() + lost)
        return found

    def _of_waits(
        self, group: _Group, lost: Array | int, held: Array | int, can_wait: bool
    ) -> dict[str, Array]:
        is_served, admitted = jnp.isfinite(group.rests), group.only(~jnp.isinf(group.rests))
        stays = group.total(group.waits + group.rests, is_served) + held
        found = {"time_in_system": stays / group.count(is_served)}
        if not can_wait:
            return found
        in_time = group.count(is_served & (group.waits <= self.threshold))
        return found | {
            "mean_wait": admitted.total(group.waits) / admitted.count(),
            "share_within": in_time / (group.count() + lost),
            "wait_percentile": _percentile(admitted, self.percentile),
        }

    def _utilisation(self, part: slice) -> dict[str, Array]:
        layout, roster, window = self.loop.layout, self.loop.roster, self.loop.window
        numbers = [n for n in range(len(layout.resources))[part] if self.wanted.is_finite[n]]
        if not numbers:
            return {}
        worked = roster.worked_until(window.end) - roster.worked_until(window.start)
        staffed = jnp.where(
            roster.has_shifts[:, None], worked, roster.servers[0, :, None] * self._open_time
        )
        work = 0
        for number in numbers:
            for station in np.flatnonzero(layout.members[number]).tolist():
                visits = self._visits(station)
                work += visits.total(visits.rests, ~jnp.isnan(visits.rests))
                work += self.history.held.total[station] * (number == station)
        return {"utilisation": work / staffed[np.array(numbers)].sum(axis=0)}

    def _by_hour(self, everyone: _Group) -> Iterator[tuple[str, Array]]:
        if not self.wanted.hours:
            return
        hours = jnp.cumsum(self.loop.streams.gaps, axis=0) // self.wanted.hour_length % HOURS

        def of_hour(hour: Array) -> dict[str, Array]:
            group = everyone.only(hours == hour)
            found = self._of_waits(group, 0, 0, can_wait=True)
            return found | {"share_abandoning": group.count(jnp.isnan(group.rests)) / group.count()}

        names = ["mean_wait", "share_within", *["share_abandoning"] * self.loop.layout.has_patience]
        found = jax.lax.map(
            lambda hour: [of_hour(hour)[n] for n in names], jnp.array(self.wanted.hours)
        )
        for name, each in zip(names, found, strict=True):
            yield from (
                (f"{name}_by_hour[{h}]", own)
                for h, own in zip(self.wanted.hours, each, strict=True)
            )

    @property
    def _open_time(self) -> Array:
        times = jnp.stack([self.loop.window.start, self.loop.window.end])
        start, end = times if self.opening is None else self.opening.until(times)
        return end - start


def _percentile(group: _Group, share: Array) -> Array:
    """The least wait that this share do not pass, to four digits. Sorting would cost far more."""
    waits = jnp.where(group.is_member, jnp.abs(group.waits), jnp.inf)
    # Numbers above 0 are in the order of their bits.
    bits = jax.lax.bitcast_convert_type(waits.astype(jnp.float32), jnp.int32)
    rank = jnp.ceil(share * group.count() - 1e-3)

    def narrow(step: Array, low: Array) -> Array:
        trial = low | (1 << 30 >> step).astype(jnp.int32)
        return jnp.where((bits < trial).sum(axis=0) < rank, trial, low)

    low = jax.lax.fori_loop(0, _PERCENTILE_BITS, narrow, jnp.zeros_like(bits[0]))
    return jnp.where(bits >= low, waits, jnp.inf).min(axis=0)
