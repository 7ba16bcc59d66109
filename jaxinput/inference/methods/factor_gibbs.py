"""The parameter-expanded Gibbs sampler of the Gaussian copula factor model, on ranks.

Scores are ``loadings @ factors`` plus standard normal residuals.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.inference.chains import Sampler
from jaxinput.inference.methods.factor_prior import (
    PARETO,
    LoadingLaw,
    Loadings,
    Scales,
    deviations,
    log_scale_prior,
    redrawn_scales,
)
from jaxinput.inference.ranks import (
    Ranks,
    redraw_between,
    slice_column,
    starting_scores,
    update_column,
)
from jaxinput.numerics.matrices import back_substituted, product, small_cholesky
from jaxinput.numerics.normal import normal_cdf
from jaxinput.numerics.streams import exponential, gamma, open_uniform
from jaxinput.runtime.devices import batched

Factors = Float[Array, "factors rows"]

_MOST_MONITORED = 1000
_SPARSE_SHARE = 0.7
_STEPS = 3
# A cell outside a large tie tells about as much as this many cells of a continuous column.
_WORTH = 4


class State(NamedTuple):
    latent: Float[Array, "inputs rows"]
    factors: Factors
    loadings: Loadings
    scales: Scales

    @property
    def scores(self) -> Float[Array, "*chains inputs+factors rows"]:
        return jnp.concatenate([self.latent, self.factors], axis=-2)


class Noise(NamedTuple):
    key: PRNGKeyArray
    chi_squares: Float[Array, " inputs"]


class FactorSampler(Sampler):
    """A sampler whose draws are the inputs' correlations with the factors: (inputs, factors)."""

    ranks: Ranks
    guess: Loadings
    """Rough loadings, around which the chains start."""
    ties: Int[Array, " inputs"] | None = None
    """In a sparse table, the level of each column to integrate out."""
    law: LoadingLaw = eqx.field(static=True, default=PARETO)
    held: Float[Array, "inputs rows"] | None = None
    """Scores that move only with their column's location and scale, and NaN for the others."""

    def start(self, key: PRNGKeyArray) -> State:
        keys = jax.random.split(key, 3)
        loadings = starting_loadings(keys[0], self.guess)
        latent = self._unless_held(starting_scores(keys[1], self.ranks), self.held)
        latent *= deviations(loadings)[:, None]
        scales = 2 * jnp.abs(loadings).mean(axis=1) + 0.1
        if self.law.scale is not None:
            scales = jnp.full_like(scales, self.law.scale)
        return State(latent, drawn_factors(keys[2], latent, loadings), loadings, scales)

    def noise(self, key: PRNGKeyArray, sweeps: int) -> Noise:
        inputs, rows = self.ranks.level.shape
        keys = jax.random.split(key, sweeps + 1)
        return Noise(keys[1:], 2 * gamma(keys[0], jnp.full((sweeps, inputs), (rows - 1) / 2)))

    def sweep(self, state: State, noise: Noise) -> tuple[State, Array]:
        keys = jax.random.split(noise.key, 7)
        learns_scales = self.law.scale is None
        if learns_scales:
            scales = redrawn_scales(keys[5], self.law, state.loadings, state.scales)
            state = state._replace(scales=scales)
        if self.ties is not None:
            state = _collapsed_step(keys[6], self.ranks.level, self.ties, state, self.law)
        precisions = self.law.precisions(keys[0], state.loadings, state.scales)
        factors, _, scales, precisions = _mix_factors(keys[1], state, precisions, learns_scales)
        latent, loadings = _draw_loadings(
            keys[2], state.latent, factors, precisions, noise.chi_squares
        )
        # Slice steps are cheaper, but exact draws cross the wide ranges of a sparse table sooner.
        redraw, shape = (slice_column, (2,)) if self.ties is None else (update_column, ())
        drawn = batched(partial(redraw, spread=jnp.ones(())), latent.shape[1])(
            open_uniform(keys[3], (len(latent), *shape, latent.shape[1])),
            latent,
            self.ranks.level,
            product(loadings.T, factors),
        )
        latent = self._unless_held(drawn, latent)
        state = State(latent, drawn_factors(keys[4], latent, loadings), loadings, scales)
        return state, (loadings / deviations(loadings)).T

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        return implied_correlations(draws)

    def _unless_held(self, drawn: Array, kept: Array | None) -> Array:
        if self.held is None or kept is None:
            return drawn
        return jnp.where(jnp.isnan(self.held), drawn, kept)


def starting_loadings(key: PRNGKeyArray, guess: Loadings) -> Loadings:
    return guess * (1 + 0.2 * jax.random.normal(key, guess.shape)) + 1e-3


def implied_correlations(loadings: np.ndarray) -> np.ndarray:
    """Every pair's correlation, or a fixed random sample's. Loadings themselves can rotate."""
    inputs = loadings.shape[-2]
    if inputs * (inputs - 1) // 2 <= _MOST_MONITORED:
        firsts, seconds = np.triu_indices(inputs, 1)
    else:
        firsts, steps = np.random.default_rng(0).integers([0, 1], inputs, (_MOST_MONITORED, 2)).T
        seconds = (firsts + steps) % inputs
    return (loadings[..., firsts, :] * loadings[..., seconds, :]).sum(axis=-1)


def drawn_factors(key: PRNGKeyArray, latent: Array, loadings: Loadings) -> Factors:
    count = len(loadings)
    root = small_cholesky(product(loadings, loadings.T) + jnp.eye(count))
    inverse = back_substituted(root[..., None], jnp.eye(count))
    whitened = product(inverse.T, product(loadings, latent))
    return product(inverse, whitened + jax.random.normal(key, whitened.shape))


def _draw_loadings(
    key: PRNGKeyArray, latent: Array, factors: Factors, precisions: Loadings, chi_squares: Array
) -> tuple[Array, Loadings]:
    """Draw each input's loadings, with the location and scale that its ranks leave free."""
    count, rows = factors.shape
    inputs = len(latent)
    centred = latent - latent.mean(axis=1, keepdims=True)
    centres = factors.mean(axis=1, keepdims=True)
    regressors = factors - centres
    cross = product(regressors, centred.T)
    gram = product(regressors, regressors.T)[..., None] + np.eye(count)[..., None] * precisions
    bordered = jnp.concatenate(
        [
            jnp.concatenate([gram, cross[:, None]], axis=1),
            jnp.concatenate([cross, (centred**2).sum(axis=1)[None]])[None],
        ]
    )
    # The factor's last row holds the whitened regression, and the root of what that leaves over.
    root = small_cholesky(bordered)
    stretch = jnp.sqrt(chi_squares) / root[-1, -1]
    normals = jax.random.normal(key, (count + 1, inputs))
    loadings = back_substituted(root[:-1, :-1], stretch * root[-1, :-1] + normals[1:])
    means = (loadings * centres).sum(axis=0) + normals[0] / rows**0.5
    return stretch[:, None] * centred + means[:, None], loadings


def _mix_factors(
    key: PRNGKeyArray, state: State, precisions: Loadings, learns_scales: bool
) -> tuple[Factors, Loadings, Scales, Loadings]:
    """Shift, shear and stretch each factor, with the loadings undoing it.

    Factors and loadings pin each other down, so on their own they would creep along these moves.
    The scores' matching shift is left to the regression that follows, which redraws their means.
    A prior whose scale is learnt stretches along with the loadings.
    """
    count, rows = state.factors.shape
    inputs = len(state.latent)
    normal_key, uniform_key = jax.random.split(key)
    normals = jax.random.normal(normal_key, (count, count + 1))
    centred = state.factors - state.factors.mean(axis=1, keepdims=True)

    def move(last: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[tuple, None]:
        factors, loadings, scales, precisions = last
        one_hot, normal, uniforms = step
        others = 1 - one_hot
        carried = product(one_hot, loadings)
        gram = product(factors, factors.T)
        pull = others * (product(precisions * loadings, carried) - product(gram, one_hot))
        stiffness = others * product(precisions, carried**2) + one_hot
        root = small_cholesky(gram * others * others[:, None] + jnp.diag(stiffness))
        inverse = back_substituted(root[..., None], jnp.eye(count))
        shear = others * product(inverse, product(inverse.T, pull) + normal)
        sheared = product(one_hot + shear, factors)
        size = (sheared**2).sum()
        if learns_scales:
            log_scale = product(one_hot, jnp.log(scales))
            stretch = _stretch(uniforms, rows, size, 0, lambda t: log_scale_prior(log_scale - t))
            scales = scales / stretch**one_hot
            precisions = precisions * stretch ** (2 * one_hot[:, None])
        else:
            tightness = (product(one_hot, precisions) * carried**2).sum()
            stretch = _stretch(uniforms, rows - inputs, size, tightness)
        is_moved = one_hot[:, None] > 0
        factors = jnp.where(is_moved, sheared * stretch, factors)
        loadings = jnp.where(is_moved, carried / stretch, loadings - shear[:, None] * carried)
        return (factors, loadings, scales, precisions), None

    steps = (jnp.eye(count), normals[:, 1:], open_uniform(uniform_key, (count, 2)))
    first = (centred + normals[:, :1] / rows**0.5, state.loadings, state.scales, precisions)
    return jax.lax.scan(move, first, steps)[0]


def _stretch(
    uniforms: Array,
    power: int,
    rising: Array,
    falling: Array | float,
    log_factor: Callable[[Array | float], Array | float] = lambda _: 0,
) -> Array:
    """A Metropolis step from 1, for g with a density of log g ∝ gᵖ exp(−(r g² + f / g²) / 2).

    ``log_factor`` is a gentle function of log g to add to the log density.
    """
    reach = jnp.sqrt(power**2 + 4 * rising * falling)
    square = (power + reach) / (2 * rising) if power > 0 else 2 * falling / (reach - power)
    mode = jnp.log(square) / 2
    width = 0.6 * jax.lax.rsqrt(2 * reach)

    def log_weight(t: Array | float) -> Array:
        target = power * t - (rising * jnp.expm1(2 * t) + falling * jnp.expm1(-2 * t)) / 2
        return target + log_factor(t) - jax.scipy.stats.logistic.logpdf((t - mode) / width)

    proposal = mode + width * jax.scipy.special.logit(uniforms[0])
    accepted = jnp.log(uniforms[1]) < log_weight(proposal) - log_weight(0.0)
    return jnp.where(accepted, jnp.exp(proposal), 1)


def largest_ties(levels: np.ndarray) -> np.ndarray | None:
    """Each column's commonest level, or None if no column is sparse enough to repay the move."""
    rows = levels.shape[1]
    counts = np.stack([np.bincount(column, minlength=rows + 1) for column in levels])
    is_sparse = counts[:, :-1].max(axis=1) + counts[:, -1] > _SPARSE_SHARE * rows
    return counts[:, :-1].argmax(axis=1).astype(np.int32) if is_sparse.any() else None


def normal_mass(lower: Array, upper: Array) -> Array:
    # Probabilities keep their relative accuracy only below the mean, so mirror the rest.
    return normal_cdf(jnp.minimum(upper, -lower)) - normal_cdf(jnp.minimum(lower, -upper))


def _collapsed_step(
    key: PRNGKeyArray, levels: Array, ties: Int[Array, " inputs"], state: State, law: LoadingLaw
) -> State:
    """New scores and loadings for columns that are mostly one value, or mostly gaps.

    The latent scores of such cells say little, but they hold a loading to where it was when they
    were drawn. So they are integrated out for a few Metropolis steps, and then drawn afresh. The
    scores outside ``ties`` keep their standardised values.
    """
    latent, factors, loadings, scales = state
    tie = ties[:, None]
    seen = levels < levels.shape[1]
    tied = levels == tie
    held = seen & (levels != tie)
    shares = (seen / seen.sum(axis=1, keepdims=True)).T
    centres = product(factors, shares)
    variances = product(factors**2, shares) - centres**2

    def moments(loadings: Loadings) -> tuple[Array, Array]:
        """The rough mean and spread of the observed scores, which gaps can make unusual."""
        variance = 1 + (loadings**2 * variances).sum(axis=0)
        return (loadings * centres).sum(axis=0)[:, None], jnp.sqrt(variance)[:, None]

    centre, spread = moments(loadings)
    standard = (latent - centre) / spread
    lower = jnp.where(levels < tie, standard, -jnp.inf).max(axis=1, keepdims=True)
    upper = jnp.where(seen & (levels > tie), standard, jnp.inf).min(axis=1, keepdims=True)

    def log_density(angles: Loadings) -> Float[Array, " inputs"]:
        """A step in arsinh of a loading is one in Fisher's transform of its correlation."""
        loadings = jnp.sinh(angles)
        centre, spread = moments(loadings)
        means = product(loadings.T, factors) - centre
        mass = normal_mass(spread * lower - means, spread * upper - means)
        exact = jnp.log(spread) - (spread * standard - means) ** 2 / 2
        prior = law.log_density(loadings, scales) + jnp.log1p(loadings**2) / 2
        return jnp.where(tied, jnp.log(mass), held * exact).sum(axis=1) + prior.sum(axis=0)

    information = jnp.minimum(_WORTH * held.sum(axis=1), seen.sum(axis=1)) + scales[:, None] ** -2
    widths = 2.4 * jax.lax.rsqrt(len(loadings) * information)

    def step(last: tuple[Loadings, Array], noise: tuple[Loadings, Array]) -> tuple[tuple, None]:
        proposal = last[0] + widths * noise[0]
        density = log_density(proposal)
        accepted = last[1] - density < noise[1]
        return (jnp.where(accepted, proposal, last[0]), jnp.where(accepted, density, last[1])), None

    keys = jax.random.split(key, 3)
    angles = jnp.arcsinh(loadings)
    normals = jax.random.normal(keys[0], (_STEPS, *angles.shape))
    noise = normals, exponential(keys[1], (_STEPS, len(latent)))
    loadings = jnp.sinh(jax.lax.scan(step, (angles, log_density(angles)), noise)[0][0])
    centre, spread = moments(loadings)
    bounds = jnp.where(seen, spread * lower, -jnp.inf), jnp.where(seen, spread * upper, jnp.inf)
    means = product(loadings.T, factors) - centre
    uniforms = open_uniform(keys[2], latent.shape)
    drawn = redraw_between(uniforms, *bounds, means, jnp.ones(()))
    return State(centre + jnp.where(held, spread * standard, drawn), factors, loadings, scales)
