"""Stochastic gradient descent on a decision, with a batch of draws at every step.

The decision is scaled to the unit box. The cost is differentiated through the simulation. A
service level usually counts events and so has no gradient, and is differenced instead.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxinput.analysis.decisions.direct_search import Found, Scorer
from jaxinput.analysis.decisions.space import Space
from jaxinput.analysis.decisions.trials import (
    CompiledTrials,
    Decided,
    Objective,
    Sample,
    draw_means,
)
from jaxinput.numerics.arrays import float_type, to_device
from jaxinput.numerics.matrices import product
from jaxinput.numerics.stack import choose
from jaxinput.runtime.compiling import full_jit, tuned_jit

Place = Float[Array, " size"]
"""A decision, as the share of the way from each lower bound to the upper."""

_FIRST_RATE = 0.1
_RESUMING_RATE = 0.03
_LAST_RATE = 1e-4
_LAST_BRIEF_RATE = 1e-3
_BRIEF_SHARE = 0.3
_LEAST_NUDGE = 0.01
_MOST_LOG_PRICE = 8.0
_PROBED_DRAWS = 1024
_CLEAR_SCORE = 5
_MOST_FAILED_STEPS = 0.2
_MOST_DRIFT = 0.01
_ADAM = optax.scale_by_adam(b1=0.5, b2=0.98, eps=1e-12)


class _Problem(eqx.Module):
    system: Decided
    lower: Array
    widths: Array
    objective: Objective = eqx.field(static=True)

    def scores(self, place: Place, batch: Sample) -> Float[Array, "draws scores"]:
        system = self.system.at(self.lower + place * self.widths)
        return self.objective.by_draw(draw_means(system, *batch))

    def scores_apart(self, places: Array, batch: Sample) -> Float[Array, "draws scores"]:
        """With a place for each draw."""
        each = Sample(batch.keys[:, None], batch.inputs[..., None, :])
        return jax.vmap(self.scores, in_axes=(0, Sample(0, 2)))(places, each)[:, 0]  # pyright: ignore[reportArgumentType]


class _Step(NamedTuple):
    place: Place
    direction: Place
    restoring: Place
    """The part of the direction that is for the service levels."""
    has_slope: Bool[Array, " size"]
    is_finite: Bool[Array, ""]


class _State(NamedTuple):
    place: Place
    optimiser: Any
    squares: Float[Array, " scores"]
    """Running means of the gradients' squared lengths, which free the steps from all units."""
    spreads: Float[Array, " levels"]
    """Running means of the variance of a step's mean excess."""
    log_prices: Float[Array, " levels"]
    pressure: Float[Array, " levels"]


@dataclass(frozen=True)
class Descent:
    """Adam on the Lagrangian. Each service level's price rises while it is broken."""

    trials: CompiledTrials
    objective: Objective
    space: Space
    steps: int

    def __call__(
        self, samples: Sequence[Sample], margins: np.ndarray, start: Found | None, is_brief: bool
    ) -> Found:
        return self._descend(samples, margins, start, is_brief)[0]

    def if_it_serves(self, samples: Sequence[Sample], margins: np.ndarray) -> Found | None:
        """A first search; or None, if the gradient is lacking, misses jumps or does not settle."""
        if self.space.step.any():
            return None
        try:
            if self._sees_jumps(samples, None):
                return None
            found, path = self._descend(samples, margins, None, False)
        except (ValueError, TypeError, NotImplementedError):
            # JAX runs the simulator, so it is the derivative that it lacks, as for a callback.
            return None
        late = jax.tree.map(lambda part: part[-(len(part) // 3) :], path)
        if (~path.is_finite).mean() > _MOST_FAILED_STEPS:
            return None
        end = late.place[-1]
        is_pressed = np.where(late.direction.mean(axis=0) > 0, end < 1e-3, end > 1 - 1e-3)
        is_moving = np.abs(end - late.place[0]) > _MOST_DRIFT
        is_unsettled = _is_clear(late.direction) & is_moving & ~is_pressed
        is_flat = (self.space.widths > 0) & ~path.has_slope.any(axis=0)
        if is_unsettled.any() or is_flat.any() or self._sees_jumps(samples, end):
            return None
        return found

    @property
    def _problem(self) -> _Problem:
        lower, widths = map(to_device, (self.space.lower, self.space.widths))
        return _Problem(self.trials.system, lower, widths, self.objective)

    def _descend(
        self, samples: Sequence[Sample], margins: np.ndarray, start: Found | None, is_brief: bool
    ) -> tuple[Found, _Step]:
        space = self.space
        values = space.start if start is None else start.values
        place = to_device((values - space.lower) / np.where(space.widths > 0, space.widths, 1))
        zeros: Any = np.zeros(len(margins) + 1, float_type())
        state = _State(place, _ADAM.init(place), zeros, *[zeros[1:]] * 3)
        state = state if start is None else start.memory._replace(place=place)
        batches = len(samples[0].keys)
        count = math.ceil(self.steps * (_BRIEF_SHARE if is_brief else 1) / batches)
        first = _FIRST_RATE if start is None else _RESUMING_RATE
        rates = np.geomspace(first, _LAST_BRIEF_RATE if is_brief else _LAST_RATE, count * batches)
        shared = self._problem, self.trials.draws.keys.shares, to_device(margins)
        steps = []
        for some, sample in zip(
            rates.astype(float_type()).reshape(count, -1), itertools.cycle(samples)
        ):
            state, taken = _advance(*shared, sample, state, some)
            steps.append(taken)
        path = jax.tree.map(lambda *parts: np.concatenate(parts), *jax.device_get(steps))
        # The mean of the late steps has less noise than the last.
        late = slice(-(len(rates) // 3), None)
        values = space.snapped(space.lower + path.place[late].mean(0, float) * space.widths)
        if len(margins) and not is_brief:
            score = Scorer(self.trials, self.objective, samples, margins)
            values = self._landed(score, values, path.restoring[late].mean(axis=0))
        return Found(values, state), path

    def _landed(self, score: Scorer, values: np.ndarray, restoring: np.ndarray) -> np.ndarray:
        """The steps keep the levels only on average. Move just to where they are kept."""
        line = restoring * self.space.widths / max(np.abs(restoring).max(), 1e-30)
        for longest in (0.04, 0.003):
            lengths = longest * 0.5 ** np.arange(7)
            values = score.best(
                self.space.snapped(values + np.outer([0, *lengths, *-lengths], line))
            )
        return values

    def _sees_jumps(self, samples: Sequence[Sample], place: np.ndarray | None) -> bool:
        """Near a place or, given none, anywhere."""
        centre = to_device(np.full(len(self.space.start), np.nan) if place is None else place)
        count = math.ceil(_PROBED_DRAWS / math.prod(samples[0].keys.shape[:2]))
        shared = self._problem, self.trials.draws.keys.shares, centre
        probes = [_probe(*shared, samples[n % len(samples)], np.array(n)) for n in range(count)]
        changes, missed = np.nan_to_num(np.concatenate(probes, axis=1), posinf=0, neginf=0)
        return bool((_is_clear(missed) & (np.abs(missed.mean(0)) > 0.01 * changes.std(0))).any())


@full_jit
def _advance(
    problem: _Problem, key: PRNGKeyArray, margins: Array, sample: Sample, state: _State, rates: Any
) -> tuple[_State, _Step]:
    def advance(state: _State, given: tuple[Sample, Array]) -> tuple[_State, _Step]:
        return _step(
            problem, jax.random.fold_in(key, state.optimiser.count), margins, state, *given
        )

    return jax.lax.scan(advance, state, (sample, rates))


def _step(
    problem: _Problem, key: PRNGKeyArray, margins: Array, state: _State, batch: Sample, rate: Array
) -> tuple[_State, _Step]:
    def risk(place: Place) -> tuple[Any, Array]:
        scores = problem.scores(place, batch)
        return problem.objective.risk(scores[:, 0]), scores

    gradient, scores = _gradient(risk, state.place)
    slopes = jnp.zeros((0, len(state.place)))
    if len(margins):
        reach = jnp.maximum(2 * rate, _LEAST_NUDGE)
        ahead, behind, signs = _nudged(key, state.place, reach, len(scores))
        # In a loop, the nudges cannot be fused into the simulator, and made again for every row.
        ends = jax.lax.map(lambda at: problem.scores_apart(at, batch), jnp.stack([ahead, behind]))
        changes = ends[0] - ends[1]
        slopes = product(changes[:, 1:].T, signs) / len(signs) / ((ahead - behind)[0] * signs[0])
    gradients = jnp.vstack([gradient, slopes])
    lengths = (gradients**2).sum(axis=1)
    squares = jnp.where(state.squares > 0, 0.95 * state.squares + 0.05 * lengths, lengths)
    units = gradients / jnp.sqrt(jnp.where(squares > 0, squares, 1))[:, None]

    # The last step's pressure is used, since this one's errs together with the slopes.
    prices = jnp.append(1, jnp.exp(state.log_prices + state.pressure))
    pulls = prices[:, None] * units / prices.sum()
    updates, optimiser = _ADAM.update(pulls.sum(axis=0), state.optimiser)
    place = jnp.clip(state.place - rate * jnp.asarray(updates), 0, 1)

    excesses = scores[:, 1:] + margins
    slack = 25 * state.spreads + squares[1:] * (3 * rate) ** 2
    spreads = 0.95 * state.spreads + 0.05 * excesses.var(axis=0) / len(scores)
    pressure = jnp.clip(excesses.mean(axis=0) * jax.lax.rsqrt(slack + 1e-30), -3, 3)
    log_prices = jnp.clip(state.log_prices + pressure / 8, -_MOST_LOG_PRICE, _MOST_LOG_PRICE)
    is_finite = jnp.isfinite(gradients).all() & jnp.isfinite(scores).all()
    moved = _State(place, optimiser, squares, spreads, log_prices, pressure)
    pulls = jnp.where(is_finite, pulls, 0)
    step = _Step(state.place, pulls.sum(axis=0), pulls[1:].sum(axis=0), gradient != 0, is_finite)
    return choose(is_finite, moved, state), step


@tuned_jit
def _probe(
    problem: _Problem, key: PRNGKeyArray, centre: Place, sample: Sample, number: Any
) -> Float[Array, "2 draws size"]:
    """The cost's change across a small nudge, and the part of it that the gradient does not show.

    Both are credited to each entry. Without jumps, the second averages 0.
    """
    batch = Sample(jax.lax.collapse(sample.keys, 0, 2), jnp.concatenate(list(sample.inputs), 2))
    draws = len(batch.keys)
    centre_key, nudge_key, along_key = jax.random.split(jax.random.fold_in(key, ~number), 3)
    anywhere = jax.random.uniform(centre_key, (draws, len(centre)))
    centres = jnp.where(jnp.isnan(centre), anywhere, centre)
    ahead, behind, signs = _nudged(nudge_key, centres, 2 * _LEAST_NUDGE, draws)
    between = behind + jax.random.uniform(along_key, (draws, 1)) * (ahead - behind)

    def costs(places: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda at: problem.scores_apart(at, batch)[:, :1], (places,), (ahead - behind,)
        )

    values, slopes = jax.lax.map(costs, jnp.stack([ahead, behind, between]))
    change = values[0] - values[1]
    return jnp.stack([change, change - slopes[2]]) * signs


def _gradient(
    function: Callable[[Place], tuple[Array, Array]], place: Place
) -> tuple[Array, Array]:
    # For a few entries the forward mode is as fast, and it passes through while loops.
    differentiate = jax.jacfwd if len(place) <= 8 else jax.grad
    return differentiate(function, has_aux=True)(place)


def _nudged(
    key: PRNGKeyArray, place: Array, reach: Array | float, draws: int
) -> tuple[Array, Array, Array]:
    """For each draw, opposite corners of a small box about the place, and their signs."""
    signs = jax.random.rademacher(key, (draws, place.shape[-1]), place.dtype)
    return jnp.clip(place + reach * signs, 0, 1), jnp.clip(place - reach * signs, 0, 1), signs


def _is_clear(samples: np.ndarray) -> np.ndarray:
    """Whether each column's mean is clearly not 0."""
    return np.abs(samples.mean(axis=0)) > _CLEAR_SCORE * samples.std(axis=0) / len(samples) ** 0.5
