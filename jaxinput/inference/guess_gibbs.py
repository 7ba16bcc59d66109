"""The rank likelihood's Gibbs sampler, when the prior holds a guess G that is worth w rows.

The precision is Wishart with d + 2 + w degrees of freedom, and the inverse of I + wG as its scale.
Given the correlation, the columns' scales are then no longer independent. So the state holds their
inverses a, which put the prior's scatter in the units of scores of unit variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.inference.chains import Sampler
from jaxinput.inference.rank_gibbs import Noise, RankSampler, State, update_correlation
from jaxinput.numerics.matrices import product
from jaxinput.numerics.streams import open_uniform

Units = Float[Array, " inputs"]


class GuessState(NamedTuple):
    inner: State
    units: Units

    @property
    def scores(self) -> Float[Array, "*chains inputs rows+1"]:
        """With the units last, so that each snapshot keeps them."""
        return jnp.concatenate([self.inner.scores, self.units[..., None]], axis=-1)


class GuessSampler(Sampler):
    inner: RankSampler
    guess: Float[Array, "inputs inputs"]
    rows: Float[Array, ""]

    def start(self, key: PRNGKeyArray) -> GuessState:
        return GuessState(self.inner.start(key), jnp.ones(len(self.guess)))

    def noise(self, key: PRNGKeyArray, sweeps: int) -> tuple[Noise, Array]:
        inner_key, unit_key = jax.random.split(key)
        uniforms = open_uniform(unit_key, (sweeps, len(self.guess), 2))
        return self.inner.noise(inner_key, sweeps, self.rows), uniforms

    def sweep(self, state: GuessState, noise: tuple[Noise, Array]) -> tuple[GuessState, Array]:
        (shared, uniforms) = noise
        inputs = len(self.guess)
        scatter = jnp.eye(inputs) + self.rows * self.guess
        form = scatter * state.inner.precision
        units = _moved(uniforms, state.units, form, inputs + 2 + self.rows)
        # Their common size is what steps on one at a time change most slowly. It has an exact draw.
        units *= jnp.sqrt(shared.chi_squares[0].sum() / product(units, product(form, units)))
        inner, correlation, scales = update_correlation(
            state.inner, shared, scatter * jnp.outer(units, units)
        )
        return GuessState(self.inner.update_latent(inner, shared), units / scales), correlation

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        return self.inner.monitored(draws)


def _moved(uniforms: Array, units: Units, form: Array, freedom: Array) -> Units:
    """A Metropolis step on each in turn, for a density of log a ∝ ∏ aᶠ exp(−aᵀ form a / 2)."""

    def step(units: Units, column: tuple[Array, ...]) -> tuple[Units, None]:
        own, links, uniform = column
        square = product(own, links)
        linear = product((1 - own) * links, units)
        reach = jnp.sqrt(linear**2 + 4 * square * freedom)
        mode = jnp.where(linear > 0, 2 * freedom / (reach + linear), (reach - linear) / 2 / square)
        pull = square * mode**2
        width = 0.6 * jax.lax.rsqrt(freedom + pull)

        def log_weight(t: Array) -> Array:
            """At a = mode × eᵗ, in terms that do not cancel."""
            target = freedom * (t - jnp.expm1(t)) - pull * jnp.expm1(t) ** 2 / 2
            return target - jax.scipy.stats.logistic.logpdf(t / width)

        now = jnp.log(product(own, units) / mode)
        proposal = width * jax.scipy.special.logit(uniform[0])
        accepted = jnp.log(uniform[1]) < log_weight(proposal) - log_weight(now)
        return jnp.where(accepted & (own > 0), mode * jnp.exp(proposal), units), None

    return jax.lax.scan(step, units, (jnp.eye(len(units)), form, uniforms))[0]
