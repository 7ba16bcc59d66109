"""An office in SimPy, with named staff, shifts, delays and rework. It knows nothing of jaxinput.

A claim is received, registered by a clerk, assessed after a delay, and checked by a clerk after
another. One in five is assessed again. Times are in hours from a Monday's midnight.
"""

import math
import random
from dataclasses import dataclass

import pandas as pd
import simpy

import jaxinput as ji

COLUMNS = ["claim", "step", "start", "end"]
MONDAY = pd.Timestamp("2025-03-03")
CLERKS = {"Ada": (8, 16), "Ben": (8, 16), "Cleo": (9, 17)}
ASSESSORS = {"Dev": (8, 16), "Eli": (8, 16), "Fay": (9, 17), "Gus": (9, 17)}
WHOLE_DAY = 8, 17
WORK = {"register": 0.2, "assess": 0.72, "check": 0.2}
DELAYS = {"register": 0.0, "assess": 1.5, "check": 0.5}
REWORK = 0.2
HOURLY = 3.8


@dataclass(frozen=True)
class Office:
    more: int = 0
    """Assessors who work the whole day, beyond the usual one."""
    demand: float = 1.0
    delays_pause: bool = False
    """Whether delays pass only in office hours."""
    changeover: float = 0.0
    resumes: bool = False
    """Whether work stops at the end of a shift, and is taken up again by the same person."""
    hurry: float = 0.0
    """How much faster assessors work when over three claims wait for them."""

    def events(self, seed, claims):
        rng, env, rows = random.Random(seed), simpy.Environment(), []
        desks = {"clerks": simpy.Store(env), "assessors": simpy.Store(env)}

        def worker(name, hours, desk):
            while True:
                yield env.timeout(until_on_duty(env.now, hours))
                taken = desk.get()
                yield taken | env.timeout(hours[1] - env.now % 24)
                if not taken.triggered:
                    taken.cancel()
                    continue
                claim, step, joined, done = taken.value
                start, work = env.now, rng.gammavariate(2, WORK[step] / 2)
                work /= 1 + self.hurry * (step == "assess" and len(desk.items) > 3)
                yield from in_hours(env, work, hours) if self.resumes else [env.timeout(work)]
                rows.append((claim, step, name, joined, start, env.now))
                done.succeed()
                yield env.timeout(self.changeover * rng.expovariate(1))

        def visit(claim, step):
            delay = DELAYS[step] and rng.gammavariate(2, DELAYS[step] / 2)
            yield from (
                in_hours(env, delay, WHOLE_DAY) if self.delays_pause else [env.timeout(delay)]
            )
            desk = desks["assessors" if step == "assess" else "clerks"]
            desk.put((claim, step, env.now, done := env.event()))
            yield done

        def journey(claim):
            rows.append((claim, "received", None, env.now, env.now, env.now))
            yield from visit(claim, "register")
            while True:
                yield from visit(claim, "assess")
                yield from visit(claim, "check")
                if rng.random() > REWORK:
                    break
            rows.append((claim, "closed", None, env.now, env.now, env.now))

        def source():
            journeys = []
            for claim in range(claims):
                yield from in_hours(env, rng.expovariate(HOURLY * self.demand), (8, 16))
                journeys.append(env.process(journey(claim)))
            yield env.all_of(journeys)

        assessors = ASSESSORS | {f"Hal {n}": WHOLE_DAY for n in range(1 + self.more)}
        for team, people in (("clerks", CLERKS), ("assessors", assessors)):
            for name, hours in people.items():
                env.process(worker(name, hours, desks[team]))
        env.run(env.process(source()))
        return pd.DataFrame(rows, columns=["claim", "step", "who", "joined", "start", "end"])

    def means(self, seed, claims):
        """The time in the system and that in queues, without the first and the last claims."""
        events = self.events(seed, claims)
        events = events[events.claim.between(claims // 40, claims - claims // 40)]
        by_claim = events.assign(wait=events.start - events.joined).groupby("claim")
        return (by_claim.end.max() - by_claim.start.min()).mean(), by_claim.wait.sum().mean()

    def log(self, seed, claims):
        """As an office would keep it, to the second and without the times of joining a queue."""
        events = self.events(seed, claims)
        stamps = {at: MONDAY + pd.to_timedelta(events[at], "h") for at in ("start", "end")}
        return events.drop(columns="joined").assign(
            **{n: x.dt.round("s") for n, x in stamps.items()}
        )


def read(log, resource="who"):
    return ji.read_table(log, log=COLUMNS, resource=resource, time_unit="h")


def until_on_duty(now, hours):
    day = math.floor((now + 1e-9) / 24)
    while day % 7 > 4 or 24 * day + hours[1] <= now + 1e-9:
        day += 1
    return max(24 * day + hours[0] - now, 0)


def in_hours(env, length, hours):
    """Let this much time pass within these hours of working days."""
    while length > 1e-9:
        yield env.timeout(until_on_duty(env.now, hours))
        step = min(length, hours[1] - env.now % 24)
        yield env.timeout(step)
        length -= step
