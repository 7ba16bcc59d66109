"""A slow, obvious event loop, and random networks to run on it. All times are in halves."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from math import inf

import jax.numpy as jnp
import numpy as np

import jaxinput as ji
from jaxinput.marginals.conditional import Classes
from jaxinput.runtime.log_records import Cases
from jaxinput.runtime.log_terms import CAPACITY
from jaxinput.runtime.origin import Origin
from jaxinput.simulation.network.bound import bind
from jaxinput.simulation.network.description import InputColumns

CLASSES = ("fixed", "red", "blue")
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
EVENTS = ("shift", "server", "staff", "both", "served", "waiting", "delayed", "arrival")
"""In the order in which they go at one instant."""


@dataclass(eq=False)
class Visit:
    number: int
    label: str
    station: str
    delay: float
    service: float
    patience: float
    before: "Visit | None"
    after: "Visit | None" = None
    state: str = "ahead"
    """Then delayed, refused, waiting, served or blocking; and last done, abandoned or lost."""
    due: float = inf
    turn: int = 0
    set_off: float = 0.0
    reached: float = 0.0
    joined: float = 0.0
    started: float = 0.0
    ended: float = 0.0
    left: float = 0.0
    was_refused: bool = False
    followers: int | None = None
    """None, unless it is the first of its batch."""
    holds: set = field(default_factory=set)

    @property
    def wait(self):
        return self.started - self.joined


class Twin:
    """Every visit is looked at for every event. ``columns`` holds labels, not codes."""

    def __init__(self, settings, columns, customers, luck):
        self.settings = settings
        self.columns = columns
        self.luck = luck
        self.taken = Counter()
        self.turns = itertools.count()
        self.numbers = itertools.count()
        self.now = 0.0
        self.arrivals = np.cumsum(columns["interarrival"][:customers], dtype=float).tolist()
        self.pool_of = {s: pool for pool, members in settings["pools"].items() for s in members}
        self.customers = [self.itinerary(row) for row in range(customers)]
        self.active = []
        self.batches = []
        self.changeovers = []

    def setting(self, name, key, default=None):
        return self.settings.get(name, {}).get(key, default)

    def column(self, name, label):
        return f"{name}:{label}" if f"{name}:{label}" in self.columns else name

    def take(self, name, label):
        if isinstance(name, float):
            return name
        self.taken[name := self.column(name, label)] += 1
        return self.columns[name][self.taken[name] - 1]

    def steps(self, row, label):
        """Each station, with the delay and the service that it has unless the settings say."""
        case = (
            int(self.columns[self.column("cases", label)][row]) if "cases" in self.columns else -1
        )
        if case >= 0:
            cases = self.settings["cases"]
            for step in range(cases.firsts[case], cases.firsts[case + 1]):
                yield (
                    "abcde"[cases.activity[step]],
                    float(cases.delay[step]),
                    float(cases.service[step]),
                )
            return
        route = [*self.setting("routes", label, ()), "exit"]
        station = route[0] if len(route) > 1 else self.columns[self.column("first", label)][row]
        for place in itertools.count(1):
            if station == "exit":
                return
            delay = f"delay_{station}"
            yield station, delay if self.column(delay, label) in self.columns else 0.0, station
            station = route[place] if len(route) > 1 else self.take(f"after_{station}", label)

    def itinerary(self, row):
        label = self.columns["kind"][row]
        visits = []
        for station, delay, service in self.steps(row, label):
            stated = {"delay": delay, "service": service, "patience": inf}
            times = [self.take(self.setting(n, station, time), label) for n, time in stated.items()]
            visit = Visit(
                next(self.numbers), label, station, *times, visits[-1] if visits else None
            )
            if visits:
                visits[-1].after = visit
            visits.append(visit)
        return visits

    def rostered(self, name, time):
        given = self.setting("servers", name, "unlimited")
        if isinstance(given, list):
            given = given[int(time // self.settings["shift_length"]) % len(given)]
        return inf if given == "unlimited" else given

    def factor(self, name):
        doubt = self.setting("doubts", name)
        return math.exp(doubt * self.columns[CAPACITY][0]) if doubt else 1

    def on_duty(self, name):
        number = self.rostered(name, self.now)
        if number in (0, inf):
            return number
        lengths = [len(s) for s in self.settings["servers"].values() if isinstance(s, list)]
        cycles = self.now // (math.lcm(*lengths) * self.settings["shift_length"])
        return max(int(number * self.factor(name) + (self.luck + GOLDEN_RATIO * cycles) % 1), 1)

    def is_open(self, station, time):
        return (
            self.rostered(station, time) > 0 and self.rostered(self.pool_of.get(station), time) > 0
        )

    def end_of(self, what, visit):
        time = self.now
        left = getattr(visit, what)
        while left > 0:
            pauses = self.setting(f"pause_{what}", visit.station)
            left -= 0.5 * (not pauses or self.is_open(visit.station, time))
            time += 0.5
        return time

    def changeover(self, station):
        return self.setting(
            "changeover", station, self.setting("changeover", self.pool_of.get(station), 0)
        )

    def open_batch(self, station):
        size = self.setting("batch", station, 1)
        leaders = [v for v in self.batches if v.station == station and v.started == self.now]
        return next((v for v in leaders if 1 + v.followers < size), None)

    def has_server(self, station):
        needed = {station, self.pool_of.get(station, station)}
        return all(
            sum(name in v.holds for v in self.active) < self.on_duty(name) for name in needed
        )

    def has_room(self, station):
        present = [v for v in self.active if v.state in ("waiting", "served", "blocking")]
        return sum(v.station == station for v in present) < self.setting("capacity", station, inf)

    def release(self, visit, kind):
        if visit.followers is None:
            return
        if changeover := self.changeover(visit.station):
            self.changeovers.append((self.now + changeover, kind, visit))
        else:
            self.free(visit, kind)

    def free(self, visit, kind):
        visit.holds -= {visit.station} if kind != "staff" else set()
        visit.holds -= {self.pool_of.get(visit.station)} if kind != "server" else set()

    def set_off(self, visit, due):
        visit.set_off = self.now
        visit.state = "delayed"
        visit.due = due
        self.active.append(visit)

    def come(self, visit):
        self.set_off(visit, self.end_of("delay", visit))
        if visit.delay <= 0:
            self.reach(visit)

    def reach(self, visit):
        visit.reached = self.now
        visit.due = inf
        if self.has_room(visit.station):
            self.join(visit)
            return
        visit.was_refused = True
        visit.turn = next(self.turns)
        visit.state = "refused" if visit.before else "lost"

    def join(self, visit):
        visit.state = "waiting"
        visit.joined = self.now
        visit.turn = next(self.turns)
        visit.due = self.now + visit.patience

    def start_one(self):
        order = self.settings["priority"]
        waiting = [v for v in self.active if v.state == "waiting"]
        if self.settings.get("leaves_at_zero"):
            waiting = [v for v in waiting if v.patience > 0]
        stations = {v.station for v in waiting}
        stations = {name for name in stations if self.open_batch(name) or self.has_server(name)}
        if not stations:
            return False
        visit = min(
            (v for v in waiting if v.station in stations),
            key=lambda v: (order.index(v.label) if v.label in order else len(order), v.turn),
        )
        if leader := self.open_batch(visit.station):
            leader.followers += 1
            visit.ended = leader.ended
        else:
            visit.followers = 0
            visit.holds = {visit.station, self.pool_of.get(visit.station, visit.station)}
            visit.ended = self.end_of("service", visit)
            self.batches = [v for v in self.batches if v.started == self.now] + [visit]
        visit.state = "served"
        visit.started = self.now
        visit.due = visit.ended
        if visit.after and visit.after.delay < 0:
            self.set_off(visit.after, max(visit.ended + visit.after.delay, self.now))
        return True

    def unblock_one(self):
        ready = [v for v in self.active if v.state == "refused" and self.has_room(v.station)]
        if not ready:
            return False
        visit = min(ready, key=lambda v: v.turn)
        if visit.before.state == "blocking":
            self.leave(visit.before, "server")
        self.join(visit)
        return True

    def leave(self, visit, kind):
        visit.state = "done"
        visit.left = self.now
        self.release(visit, kind)

    def end(self, visit):
        visit.due = inf
        visit.state = "leaving"
        if visit.after and visit.after.delay >= 0:
            self.come(visit.after)
            if visit.after.state == "refused":
                visit.state = "blocking"
                self.release(visit, "staff")
                return
        self.leave(visit, "both")

    def run(self):
        """False, if it ends in a deadlock."""
        length = self.settings["shift_length"]
        coming = list(zip(self.arrivals, self.customers, strict=True))
        idle = 0
        while idle < 100:
            while self.start_one() or self.unblock_one():
                pass
            under_way = [v for v in self.active if v.state not in ("done", "abandoned", "lost")]
            if not coming and not under_way:
                return True
            self.active = [v for v in self.active if v in under_way or v.holds]
            events = [(v.due, v.state, v) for v in under_way if v.due < inf] + self.changeovers
            events += [(time, "arrival", visits[0]) for time, visits in coming[:1]]
            idle = 0 if events else idle + 1
            events.append(((self.now // length + 1) * length, "shift", self.customers[0][0]))
            event = min(events, key=lambda e: (e[0], EVENTS.index(e[1]), e[2].number))
            self.now, kind, visit = event
            if kind == "arrival":
                coming.pop(0)
                self.come(visit)
            elif kind == "delayed":
                self.reach(visit)
            elif kind == "served":
                self.end(visit)
            elif kind == "waiting":
                visit.state = "abandoned"
                visit.started = self.now
            elif kind != "shift":
                self.changeovers.remove(event)
                self.free(visit, kind)
        return False


def random_network(generator, kind):
    """Settings, and each column's labels or greatest value.

    The kind is "classic", "delays", which adds all the other settings, or that with "cases" alone,
    or with "both" cases and fitted routes.
    """
    stations = list("abcde"[: generator.integers(3, 6)])

    def some(least, names=stations):
        return generator.permutation(names)[: generator.integers(least, len(names) + 1)].tolist()

    def staffing():
        numbers = [0, 1, 2, 3] if kind == "classic" else [0, 0, 0.25, 1, 1.5, 2.75, "unlimited"]
        shifts = [numbers[n] for n in generator.integers(0, len(numbers), generator.integers(1, 4))]
        return [*shifts, 2] if generator.random() < 0.5 else int(generator.integers(1, 4))

    servers = {name: staffing() for name in stations}
    servers |= dict.fromkeys(some(1)[:2], "unlimited")
    servers["team"] = [3, int(kind == "classic"), 2.5 if kind != "classic" else 2, 2, 3]
    settings = {
        "servers": servers,
        "shift_length": int(generator.integers(5, 30)),
        "pools": {"team": some(2)[:3]},
        "capacity": {name: int(generator.integers(2, 7)) for name in some(1)},
        "patience": {name: str(generator.choice(["brief", "long"])) for name in some(1)[:2]},
        "routes": {"fixed": generator.choice(stations, generator.integers(1, 5)).tolist()},
        "priority": some(1, CLASSES)[:2],
        "threshold": 2,
        "percentile": 0.8,
        "warmup": 0,
    }
    columns = {"interarrival": 7, "kind": CLASSES, "brief": 9, "long": 30}
    if kind != "cases":
        columns |= {"first": tuple(stations), "first:red": tuple(some(1))}
        for name in stations:
            columns |= {name: 6, f"after_{name}": (*some(1)[:2], "exit")}
        for name in some(1):
            columns |= {f"{name}:red": 9, f"after_{name}:blue": (*some(1)[:1], "exit")}
    if kind == "classic":
        return settings, columns
    settings |= {
        "delay": {some(1)[0]: 1.5},
        "changeover": {name: generator.integers(4) / 2 for name in some(1)[:2]} | {"team": 0.5},
        "pause_service": dict.fromkeys(some(2), True),
        "pause_delay": dict.fromkeys(some(2), True),
        "batch": {name: int(generator.integers(2, 4)) for name in some(1)[:2]},
        "leaves_at_zero": bool(generator.integers(2)),
        "doubts": {"team": 0.125, some(1)[0]: 0.25},
    }
    columns[CAPACITY] = -2
    if kind != "cases":
        columns |= {f"delay_{name}": -8 for name in some(2)} | {f"delay_{some(1)[0]}:red": -4}
    if kind != "delays":
        firsts = np.append(0, np.cumsum(generator.integers(1, 6, 20)))
        activity = generator.integers(len(stations), size=firsts[-1])
        service = generator.integers(0, 12, firsts[-1]) / 2
        delay = generator.integers(-8, 16, firsts[-1]) / 2 * generator.integers(2, size=firsts[-1])
        del settings["routes"]
        settings["cases"] = Cases(firsts, generator.integers(3, size=20), activity, service, delay)
        settings["service"] = {some(1)[0]: "brief"}
        columns |= {"cases": range(-10 * (kind == "both"), 20), "cases:red": range(5)}
    return settings, columns


def bound_network(settings, columns):
    def marginal(values):
        if isinstance(values, tuple):
            return Classes(jnp.arange(len(values), dtype=float), jnp.ones(len(values)), values)
        return ji.marginals.Exponential(abs(values) / 2 if isinstance(values, int) else 1)

    activities = tuple(name for name in "abcde" if name in settings["servers"])

    class Logged(InputColumns):
        origin = Origin(activities=activities, most_busy=(1,) * len(activities))

    learnt = {n: settings[n] for n in ("cases", "doubts", "leaves_at_zero") if n in settings}
    network = ji.simulators.Network(**{n: settings[n] for n in settings if n not in learnt})
    model = ji.InputModel(list(map(marginal, columns.values())), names=list(columns))
    return bind(replace(network._description, **learnt), Logged(model.names, model))[0]


def random_inputs(generator, columns, rows, runs):
    """Times in halves, so that many events fall together. A number below 0 is for signed ones."""

    def drawn(values):
        if isinstance(values, range):
            return np.maximum(generator.choice(values, (rows, runs)), -1)
        if isinstance(values, int):
            return generator.integers(min(values, 0), 2 * abs(values), (rows, runs)) / 2
        chances = np.append(np.ones(len(values) - 1), 2) / (len(values) + 1)
        return generator.choice(len(values), (rows, runs), p=chances)

    return np.stack(list(map(drawn, columns.values())))
