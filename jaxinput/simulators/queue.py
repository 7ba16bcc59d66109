"""A first-come, first-served queue with several servers."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxinput.errors import check_count
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.models.components.conditional import arrivals_in
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, caution, warning
from jaxinput.numerics.arrays import parameter, to_device
from jaxinput.simulators import settings
from jaxinput.simulators.base import Duration, Keys, Outputs, Runs, unless_outlasted
from jaxinput.simulators.driver import Row, ScanSimulator, Tallies
from jaxinput.simulators.settings import ColumnKey

Workloads = Float[Array, "servers replications"]


class OpeningHours(NamedTuple):
    times: Float[Array, " edges"]
    open_before: Float[Array, " edges"]
    """The open time up to each of those times of the cycle."""

    @staticmethod
    def of(arrivals: Arrivals) -> "OpeningHours":
        is_open = np.asarray(arrivals.is_open).ravel()
        slots = np.arange(len(is_open) + 1), np.append(0, np.cumsum(is_open))
        return OpeningHours(*(to_device(own * arrivals.slot_length) for own in slots))

    def until(self, time: Array) -> Array:
        cycles, rest = jnp.divmod(time, self.times[-1])
        return cycles * self.open_before[-1] + jnp.interp(rest, *self)


class Queue(ScanSimulator):
    """A row is a customer: the time since the one before, and the service time.

    Outputs: ``mean_wait`` before service; ``share_waiting`` longer than ``threshold``; and
    ``utilisation``, the work that arrives over the servers' capacity, 1 or more when unstable.
    With arrivals on the clock, that capacity is of the open hours.

    >>> import jax
    >>> float(Queue()(jax.random.key(0), [[1.0, 3.0], [1.0, 1.0]])["mean_wait"])
    1.0
    """

    threshold: Float[Array, ""]
    servers: int = eqx.field(static=True)
    interarrival: ColumnKey | None = eqx.field(static=True)
    service: ColumnKey | None = eqx.field(static=True)
    warmup: int | None = eqx.field(static=True)
    _hours: OpeningHours | None = eqx.field(init=False, repr=False)
    _duration: Duration | None = eqx.field(init=False, static=True, repr=False)

    goal: ClassVar[tuple[str, str] | None] = ("minimise", "mean_wait")

    def __init__(
        self,
        *,
        servers: int = 1,
        threshold: ArrayLike = 0.0,
        interarrival: ColumnKey | None = None,
        service: ColumnKey | None = None,
        warmup: int | None = None,
    ) -> None:
        self.servers = check_count("servers", servers)
        self.threshold = parameter("threshold", threshold, at_least=0, scalar=True)
        self.interarrival, self.service = interarrival, service
        self.warmup = settings.warmup_steps(warmup)
        self._hours = self._duration = None

    def bind(self, model: InputModel) -> tuple["Queue", list[Note]]:
        stated = (self.interarrival, self.service)
        gap, service = settings.assign_roles(model, stated, "interarrival and service")
        settings.check_never_negative(model, (gap, service), "Times")
        note = caution(
            "columns-assigned",
            f"The queue takes {model.names[gap]!r} as the time between arrivals and "
            f"{model.names[service]!r} as the service time. Set interarrival and service to "
            "change that.",
        )
        bound = dataclasses.replace(self, interarrival=gap, service=service)
        if (arrivals := arrivals_in(model.stack).get(gap)) is not None:
            bound = bound.with_fields(_hours=OpeningHours.of(arrivals))
        return bound, [note] if None in stated else []

    def lasting(self, duration: Duration) -> "Queue":
        return self.with_fields(_duration=duration, warmup=self.warmup or 0)

    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        if self._hours is None and self._duration is None:
            return super().run(keys, inputs)
        (gaps, services), warmup = self.select(inputs), self._warmup(inputs)
        within = (
            jnp.ones(gaps.shape, bool) if self._duration is None else self._duration.holds(inputs)
        )
        outputs = OrderedDict(self.summarise(self._means(keys, inputs, warmup, within.sum(axis=0))))
        end = gaps.sum(axis=0) if self._duration is None else self._duration.length
        times = jnp.stack(jnp.broadcast_arrays(gaps[:warmup].sum(axis=0), end))
        start, end = times if self._hours is None else self._hours.until(times)
        work = jnp.where(within, services, 0)[warmup:].sum(axis=0)
        outputs["utilisation"] = work / (self.servers * (end - start))
        return outputs if self._duration is None else unless_outlasted(outputs, within)

    def select(self, inputs: Runs) -> Runs:
        gap = 0 if self.interarrival is None else self.interarrival
        return settings.pick_columns(inputs, (gap, 1 if self.service is None else self.service))

    def init(self, row: Row) -> Workloads:
        return jnp.zeros((self.servers, row.shape[-1]))

    def step(self, keys: Keys, state: Workloads, row: Row) -> tuple[Workloads, Tallies]:
        """The Kiefer–Wolfowitz recursion on the servers' remaining work, kept in order."""
        gap, service = row
        work = jnp.maximum(state - gap, 0)
        wait = work[0]
        next_up = jnp.concatenate([work[1:], jnp.full_like(work[:1], jnp.inf)])
        work = jnp.minimum(jnp.maximum(work, wait + service), next_up)
        return work, (wait, (wait > self.threshold).astype(wait.dtype), gap, service)

    def summarise(self, means: Tallies) -> Outputs:
        wait, waiting, gap, service = means
        return {
            "mean_wait": wait,
            "share_waiting": waiting,
            "utilisation": service / (self.servers * gap),
        }

    def remarks(self, means: Mapping[str, np.ndarray]) -> list[Note]:
        unstable, draws = int((means["utilisation"] >= 1).sum()), len(means["utilisation"])
        if not unstable:
            return []
        where = f" in {unstable:,} of {draws:,} posterior draws" if draws > 1 else ""
        return [
            warning(
                "unstable-queue",
                f"The queue is unstable{where}: work arrives at least as fast as it can be served. "
                "Waits then grow with the horizon and have no long-run value. Add servers.",
                draws=unstable,
            )
        ]
