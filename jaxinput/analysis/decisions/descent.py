"""Stochastic gradient descent on a decision, with new posterior draws at every step.

The decision is scaled to the unit box. The cost is differentiated through the simulation. A
service level usually counts events and so has no gradient, and is differenced instead.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxinput.models.input_model import InputModel, sample_runs
from jaxinput.numerics.matrices import product
from jaxinput.numerics.stack import choose
from jaxinput.runtime.progress import with_progress
from jaxinput.simulation.base import FunctionSimulator, Keys, Outputs, Runs, Simulator
from jaxinput.simulation.runners.draws import Models

Place = Float[Array, " size"]
"""A decision, as the share of the way from each lower bound to the upper."""

_FIRST_RATE = 0.1
_LAST_RATE = 1e-4
_LEAST_NUDGE = 0.01
_LEAST_DRAWS = 50
_TAIL_DRAWS = 10
_MOST_LOG_PRICE = 8.0
_PROBE_BATCHES = 32
_ADAM = optax.scale_by_adam(b1=0.5, b2=0.98, eps=1e-12)


class Decided(Simulator):
    """A user's ``simulate(key, inputs, decision)`` at one decision, which is not compiled in."""

    function: Callable[..., Any]
    decision: Array

    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        return FunctionSimulator(lambda *run: self.function(*run, self.decision)).run(keys, inputs)


class Problem(eqx.Module):
    lower: Array
    upper: Array
    targets: Float[Array, " constraints"]
    function: Callable[..., Any]
    cost: str
    services: tuple[str, ...]
    cvar: float | None
    horizon: int
    replications: int

    def decision(self, place: Place) -> Array:
        return self.lower + place.reshape(self.lower.shape) * (self.upper - self.lower)

    @property
    def draws(self) -> int:
        """The posterior draws in one step."""
        tail = 1 if self.cvar is None else 1 - self.cvar
        return max(_LEAST_DRAWS, math.ceil(round(_TAIL_DRAWS / tail, 6)))

    def sampled(
        self, key: PRNGKeyArray, models: InputModel
    ) -> Callable[[Float[Array, "draws size"]], Array]:
        """New runs, as a function from each draw's place to its mean cost and shortfalls."""

        def sample(model: InputModel, key: PRNGKeyArray) -> tuple[Keys, Runs]:
            input_key, simulator_key = jax.random.split(key)
            inputs = sample_runs(model, input_key, self.horizon, self.replications)
            return jax.random.split(simulator_key, self.replications), inputs

        def means(place: Place, keys: Keys, inputs: Runs) -> Array:
            outputs = Decided(self.function, self.decision(place)).run(keys, inputs)
            means = jnp.stack([outputs[name].mean() for name in (self.cost, *self.services)])
            return jnp.append(means[0], self.targets - means[1:])

        runs = jax.vmap(sample)(models, jax.random.split(key, self.draws))
        shape = self.draws, self.lower.size
        return lambda places: jax.vmap(means)(jnp.broadcast_to(places, shape), *runs)

    def risk(self, costs: Float[Array, " draws"]) -> Array:
        """The mean cost, or the mean of the worst draws' costs."""
        if self.cvar is None:
            return costs.mean()
        tail = (1 - self.cvar) * len(costs)
        worst = jax.lax.top_k(costs, math.ceil(tail))[0]
        return (worst * jnp.clip(tail - jnp.arange(len(worst)), 0, 1)).sum() / tail


class Step(NamedTuple):
    """What a step saw. Descent gives each along a leading axis."""

    place: Place
    direction: Place
    slopes: Float[Array, "constraints size"]
    """The slopes of the shortfalls."""
    is_finite: Bool[Array, ""]


class _State(NamedTuple):
    place: Place
    optimiser: Any
    squares: Float[Array, " outputs"]
    """Running means of the gradients' squared lengths, which free the steps from all units."""
    spreads: Float[Array, " constraints"]
    """Running means of the variance of a step's mean shortfall."""
    log_prices: Float[Array, " constraints"]
    pressure: Float[Array, " constraints"]


def descend(problem: Problem, key: PRNGKeyArray, models: Models, start: Place, steps: int) -> Step:
    """Adam on the Lagrangian. Each constraint's price rises while it is broken."""
    zeros: Any = np.zeros(len(problem.services) + 1, start.dtype)
    state = _State(start, _ADAM.init(start), zeros, *[zeros[1:]] * 3)
    path = []
    rates = np.geomspace(_FIRST_RATE, _LAST_RATE, steps, dtype=start.dtype)
    for number in with_progress(range(steps), steps, "Optimising"):
        drawn = models(number * problem.draws + np.arange(problem.draws))
        state, step = _advance(problem, key, drawn, state, np.array(number), rates[number, ...])
        path.append(jax.device_get(step))
    return jax.tree.map(lambda *parts: np.stack(parts), *path)


@eqx.filter_jit
def _advance(
    problem: Problem, key: PRNGKeyArray, models: InputModel, state: _State, number: Any, rate: Any
) -> tuple[_State, Step]:
    run_key, nudge_key = jax.random.split(jax.random.fold_in(key, number))
    measure = problem.sampled(run_key, models)

    def risk(place: Place) -> tuple[Array, Array]:
        measured = measure(place)
        return problem.risk(measured[:, 0]), measured

    gradient, measured = _gradient(risk, state.place)
    slopes = jnp.zeros((0, len(state.place)))
    if problem.services:
        reach = jnp.maximum(2 * rate, _LEAST_NUDGE)
        ahead, behind, signs = _nudged(nudge_key, state.place, reach, len(measured))
        slopes = product((measure(ahead) - measure(behind))[:, 1:].T, signs) / signs.shape[0]
        slopes /= (ahead - behind)[0] * signs[0]
    gradients = jnp.vstack([gradient, slopes])
    lengths = (gradients**2).sum(axis=1)
    squares = jnp.where(state.squares > 0, 0.95 * state.squares + 0.05 * lengths, lengths)
    units = gradients / jnp.sqrt(jnp.where(squares > 0, squares, 1))[:, None]

    # The last step's pressure is used, since this one's errs together with the slopes.
    prices = jnp.append(1, jnp.exp(state.log_prices + state.pressure))
    direction = (prices[:, None] * units).sum(axis=0) / prices.sum()
    updates, optimiser = _ADAM.update(direction, state.optimiser)
    place = jnp.clip(state.place - rate * jnp.asarray(updates), 0, 1)

    shortfalls = measured[:, 1:]
    slack = 25 * state.spreads + squares[1:] * (3 * rate) ** 2
    spreads = 0.95 * state.spreads + 0.05 * shortfalls.var(axis=0) / len(measured)
    pressure = jnp.clip(shortfalls.mean(axis=0) * jax.lax.rsqrt(slack + 1e-30), -3, 3)
    log_prices = jnp.clip(state.log_prices + pressure / 8, -_MOST_LOG_PRICE, _MOST_LOG_PRICE)
    is_finite = jnp.isfinite(gradients).all() & jnp.isfinite(measured).all()
    moved = choose(
        is_finite, _State(place, optimiser, squares, spreads, log_prices, pressure), state
    )
    return moved, Step(state.place, direction, slopes, is_finite)


class Probe(NamedTuple):
    """Measurements at one place, from each of many draws."""

    shortfalls: Float[Array, "draws constraints"]
    slopes: Float[Array, "draws size"]
    """The cost's change across a small nudge, credited to each entry of the decision."""
    missed: Float[Array, "draws size"]
    """The part of that change that the gradient does not show, which averages 0 without jumps."""


def probe(problem: Problem, key: PRNGKeyArray, models: Models, place: Place) -> Probe:
    batches = np.arange(_PROBE_BATCHES * problem.draws).reshape(_PROBE_BATCHES, -1)
    probes = [_probe(problem, key, models(each), place, each[0, ...]) for each in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *probes)


@eqx.filter_jit
def _probe(
    problem: Problem, key: PRNGKeyArray, models: InputModel, place: Place, number: Any
) -> Probe:
    run_key, nudge_key, along_key = jax.random.split(jax.random.fold_in(key, number), 3)
    measure = problem.sampled(run_key, models)
    measured = measure(place)
    ahead, behind, signs = _nudged(nudge_key, place, 2 * _LEAST_NUDGE, len(measured))
    between = behind + jax.random.uniform(along_key, (len(measured), 1)) * (ahead - behind)
    foreseen = jax.jvp(measure, (between,), (ahead - behind,))[1][:, :1]
    change = (measure(ahead) - measure(behind))[:, :1]
    return Probe(measured[:, 1:], change * signs, (change - foreseen) * signs)


def _gradient(
    function: Callable[[Place], tuple[Array, Array]], place: Place
) -> tuple[Array, Array]:
    # For a few entries the forward mode is as fast, and it passes through while loops.
    differentiate = jax.jacfwd if len(place) <= 8 else jax.grad
    return differentiate(function, has_aux=True)(place)


def _nudged(
    key: PRNGKeyArray, place: Place, reach: Array | float, draws: int
) -> tuple[Array, Array, Array]:
    """For each draw, opposite corners of a small box about the place, and their signs."""
    signs = jax.random.rademacher(key, (draws, len(place)), place.dtype)
    return jnp.clip(place + reach * signs, 0, 1), jnp.clip(place - reach * signs, 0, 1), signs
