"""More or fewer arrivals on the same clock.

Fitted rates are multiplied. An observed day is thinned, or gains events from other days of its
stratum that were about as busy, which is exact for Poisson arrivals. Events at one instant stay
together. Each day gets several versions, so that the luck of one hardly enters the answer.
"""

import itertools
import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxinput.dependence.days import DayEvents
from jaxinput.inference.clock.observed import DayPosterior
from jaxinput.inference.clock.posterior import ArrivalsPosterior
from jaxinput.inference.posterior import Posterior
from jaxinput.marginals.arrivals import Arrivals, parts_of_a_day
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import parts_of, replace_parts
from jaxinput.runtime.compiling import shared_size
from jaxinput.runtime.log_terms import HOURS, SLOT

Source = TypeVar("Source", bound=Posterior | InputModel)
Clock = TypeVar("Clock", Arrivals, ArrivalsPosterior)
# A day's times, and the rows of its events.
_Day = tuple[np.ndarray, np.ndarray]

_MOST_VERSIONS = 8
_EVENTS_IN_ALL = 2**16


def with_demand(source: Source, factor: float) -> Source:
    """The same inputs with ``factor`` times the arrivals on the clock. Draws keep their weights."""
    if factor == 1 or not (parts_of(source, Arrivals) or parts_of(source, ArrivalsPosterior)):
        return source
    scaled = replace_parts(source, Arrivals, lambda clock: _faster(clock, "rates", factor))
    scaled = replace_parts(
        scaled, ArrivalsPosterior, lambda clock: _faster(clock, "counts", factor)
    )
    scaled = replace_parts(scaled, DayPosterior, lambda days: _busier(days, factor))
    if not isinstance(scaled, Posterior):
        return scaled
    columns = (replace(c, mean=c.mean / factor) if c.on_clock else c for c in scaled.columns)
    return replace(scaled, columns=tuple(columns))


def _faster(clock: Clock, field: str, factor: float) -> Clock:
    daily = _scaled_daily(clock.daily, factor)
    if parts_of_a_day(clock.daily) == HOURS:
        # Hours keep their own factors, however few the arrivals become.
        daily = max(daily, HOURS / 2)
    return replace(clock, daily=daily, **{field: getattr(clock, field) * factor})


def _scaled_daily(daily: float, factor: float) -> float:
    """By a power of 2, so that a slight change needs no new program."""
    return daily * 2.0 ** round(math.log2(factor))


def _busier(posterior: DayPosterior, factor: float) -> DayPosterior:
    events = posterior.events
    times = np.asarray(events.times, float)
    rows = np.asarray(events.rows)
    firsts = np.asarray(events.firsts)[: posterior.day_count, 0]
    totals = np.asarray(events.sizes)[: posterior.day_count, 0]
    days = [(times[a:b], rows[a:b]) for a, b in zip(firsts, firsts + totals, strict=True)]
    members = np.asarray(posterior.members)
    versions = int(np.clip(_EVENTS_IN_ALL // (factor * len(times)), 1, _MOST_VERSIONS))
    generator = np.random.default_rng(0)
    made = []
    for number, day in enumerate(days):
        stratum = np.flatnonzero(members[members[:, number].argmax()])
        for _ in range(versions):
            if factor < 1:
                made.append(_thinned(day, _share_kept(day, factor, generator), generator))
                continue
            mean = _drawn_mean(totals[number], totals[stratum], generator)
            wanted = generator.poisson((factor - 1) * mean)
            others = generator.permutation(stratum[stratum != number])
            nearest = others[np.argsort(abs(totals[others] - totals[number]), kind="stable")]
            made.append(_merged(day, [days[at] for at in nearest], wanted, generator))

    sizes = np.zeros((members.shape[1], versions), np.int32)
    sizes.flat[: len(made)] = [len(day_times) for day_times, _ in made]
    firsts = (np.cumsum(sizes, dtype=np.int32) - sizes.ravel()).reshape(sizes.shape)
    padding = 0, shared_size(int(sizes.sum()) + 1) - sizes.sum()
    times, rows = (np.pad(np.concatenate(part), padding) for part in zip(*made, strict=True))
    arrays = map(to_device, (times, rows, firsts, sizes))
    return replace(posterior, events=DayEvents(*arrays, daily=_scaled_daily(events.daily, factor)))


def _drawn_mean(total: float, totals: np.ndarray, generator: np.random.Generator) -> float:
    """A day's mean arrivals, from its posterior. Part of its distance from the others is chance."""
    variance = totals.var(ddof=1) if len(totals) > 1 else 0.0
    kept = 1 - totals.mean() / variance if variance > totals.mean() else 0.0
    mean = totals.mean() + kept * (total - totals.mean())
    return max(generator.normal(mean, math.sqrt(kept * mean)), 0.0)


def _share_kept(day: _Day, chance: float, generator: np.random.Generator) -> float:
    instants = max(len(np.unique(day[0])), 1)
    return generator.binomial(instants, chance) / instants


def _thinned(day: _Day, share: float, generator: np.random.Generator) -> _Day:
    times, rows = day
    instants, instant = np.unique(times, return_inverse=True)
    is_kept = (generator.permutation(len(instants)) + 0.5 < share * len(instants))[instant]
    return times[is_kept], rows[is_kept]


def _merged(day: _Day, donors: list[_Day], wanted: float, generator: np.random.Generator) -> _Day:
    """With ``wanted`` more events, from the first of the ``donors`` that it takes.

    If they run out, they and the day itself give again, moved within their quarters of an hour.
    """

    def moved(donor: _Day) -> _Day:
        instants, instant = np.unique(donor[0], return_inverse=True)
        return ((instants // SLOT + generator.random(len(instants))) * SLOT)[instant], donor[1]

    parts = [day]
    for donor in itertools.chain(donors, map(moved, itertools.cycle([day, *donors]))):
        if wanted <= 0:
            break
        parts.append(_thinned(donor, wanted / max(len(donor[0]), 1), generator))
        wanted -= len(donor[0])
    times, rows = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(times, kind="stable")
    return times[order], rows[order]
