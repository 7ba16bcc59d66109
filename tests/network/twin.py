"""A slow, obvious event loop, and random networks to run on it."""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from math import inf

import jax.numpy as jnp
import numpy as np

import jaxinput as ji
from jaxinput.marginals.conditional import Classes

CLASSES = ("fixed", "red", "blue")


@dataclass(eq=False)
class Customer:
    number: int
    label: str
    arrived: float
    route: list
    station: str = ""
    state: str = ""
    """Waiting, served or blocked; and in the end done, abandoned or lost."""
    since: float = 0.0
    turn: int = 0
    due: float = inf
    target: str = ""
    left: float = 0.0
    was_blocked: bool = False
    waits: list = field(default_factory=list)


class Twin:
    """Every customer is looked at for every event. ``columns`` holds labels, not codes."""

    def __init__(self, settings, columns, customers):
        self.settings, self.columns, self.taken = settings, columns, Counter()
        self.now, self.turns, self.everyone = 0.0, itertools.count(), []
        self.arrivals = np.cumsum(columns["interarrival"][:customers], dtype=float).tolist()
        self.pool_of = {s: pool for pool, own in settings["pools"].items() for s in own}
        self.work, self.held = Counter(), Counter()

    def column(self, name, label):
        return f"{name}:{label}" if f"{name}:{label}" in self.columns else name

    def take(self, name, label):
        self.taken[name := self.column(name, label)] += 1
        return self.columns[name][self.taken[name] - 1]

    def at(self, stations, *states):
        return [c for c in self.everyone if c.station in stations and c.state in states]

    def on_duty(self, name, time=None):
        given = self.settings["servers"].get(name, "unlimited")
        if isinstance(given, list):
            return given[
                int((self.now if time is None else time) // self.settings["shift_length"])
                % len(given)
            ]
        return inf if given == "unlimited" else given

    def has_server(self, station):
        pool = self.pool_of.get(station)
        if pool and len(self.at(self.settings["pools"][pool], "served")) >= self.on_duty(pool):
            return False
        return len(self.at([station], "served", "blocked")) < self.on_duty(station)

    def has_room(self, station):
        present = self.at([station], "waiting", "served", "blocked")
        return len(present) < self.settings["capacity"].get(station, inf)

    def send(self, customer, station):
        customer.since, customer.turn, customer.due = self.now, next(self.turns), inf
        if station == "exit":
            customer.state, customer.left = "done", self.now
            return
        customer.station, customer.state = station, "waiting"
        if patience := self.settings["patience"].get(station):
            customer.due = self.now + self.take(patience, customer.label)

    def start_one(self):
        order = [*self.settings["priority"], *CLASSES]
        ready = [c for c in self.everyone if c.state == "waiting" and self.has_server(c.station)]
        if not ready:
            return False
        last = len(self.settings["priority"])
        first = min(ready, key=lambda c: (min(order.index(c.label), last), c.turn))
        first.waits.append((first.station, self.now - first.since, True))
        service = self.take(first.station, first.label)
        first.state, first.due = "served", self.now + service
        self.work[first.station] += service
        return True

    def unblock_one(self):
        ready = [c for c in self.everyone if c.state == "blocked" and self.has_room(c.target)]
        if ready:
            first = min(ready, key=lambda c: (c.target, c.turn))
            self.held[first.station] += self.now - first.since
            self.send(first, first.target)
        return bool(ready)

    def end(self, customer):
        if customer.state == "waiting":
            customer.waits.append((customer.station, self.now - customer.since, False))
            customer.state, customer.due = "abandoned", inf
            return
        to = (
            customer.route.pop(0)
            if customer.route
            else self.take(f"after_{customer.station}", customer.label)
        )
        if to in ("exit", customer.station) or self.has_room(to):
            self.send(customer, to)
            return
        customer.state, customer.target, customer.was_blocked = "blocked", to, True
        customer.since, customer.turn, customer.due = self.now, next(self.turns), inf

    def arrive(self):
        label = self.columns["kind"][number := len(self.everyone)]
        route = [*self.settings["routes"][label], "exit"] if label == "fixed" else []
        first = route.pop(0) if route else self.columns[self.column("first", label)][number]
        customer = Customer(
            number, label, self.now, route, state="lost", target=first, was_blocked=True
        )
        if self.has_room(first):
            customer.was_blocked = False
            self.send(customer, first)
        self.everyone.append(customer)

    def run(self):
        """False, if it ends in a deadlock."""
        length, idle = self.settings["shift_length"], 0
        while idle < 50:
            while self.start_one() or self.unblock_one():
                pass
            coming = self.arrivals[len(self.everyone) :]
            if not coming and all(c.state in ("done", "abandoned", "lost") for c in self.everyone):
                return True
            first = min(self.everyone, key=lambda c: (c.due, c.state == "waiting"), default=None)
            times = (
                (self.now // length + 1) * length,
                first.due if first else inf,
                min(coming, default=inf),
            )
            self.now, idle = min(times), (idle + 1) * (min(times[1:]) == inf)
            if self.now != times[0]:
                self.end(first) if self.now == times[1] else self.arrive()
        return False


def random_network(generator):
    """Settings that use every feature, and each column's labels or greatest value."""
    stations = list("abcde"[: generator.integers(3, 6)])

    def some(least, names=stations):
        return generator.permutation(names)[: generator.integers(least, len(names) + 1)].tolist()

    def staffing():
        shifts = [*generator.integers(0, 4, generator.integers(1, 4)).tolist(), 2]
        return shifts if generator.random() < 0.5 else int(generator.integers(1, 4))

    servers = {name: staffing() for name in (*stations, "team")}
    servers[str(generator.choice(stations))], servers["team"] = (
        "unlimited",
        [3, 1, *[2] * generator.integers(2)],
    )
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
    columns |= {"first": tuple(stations), "first:red": tuple(some(1))}
    for name in stations:
        columns |= {name: 6, f"after_{name}": (*some(1)[:2], "exit")}
    for name in some(1):
        columns |= {f"{name}:red": 9, f"after_{name}:blue": (*some(1)[:1], "exit")}
    return settings, columns


def model_of(columns):
    def marginal(own):
        if isinstance(own, int):
            return ji.marginals.Exponential(own / 2)
        return Classes(jnp.arange(len(own), dtype=float), jnp.ones(len(own)), own)

    return ji.InputModel(list(map(marginal, columns.values())), names=list(columns))


def random_inputs(generator, columns, rows, runs):
    """Times in halves, so that sums are exact and many events fall together."""

    def values(own):
        if isinstance(own, int):
            return generator.integers(0, 2 * own, (rows, runs)) / 2
        return generator.choice(
            len(own), (rows, runs), p=np.append(np.ones(len(own) - 1), 2) / (len(own) + 1)
        )

    return np.stack(list(map(values, columns.values())))
