"""A move for the loadings of columns that are mostly one value, or mostly gaps.

The latent scores of such cells say little, but they hold a loading to where it was when they were
drawn. So they are integrated out for a few Metropolis steps, and then drawn afresh.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.inference.factors.prior import LoadingLaw, Loadings, Scales
from jaxinput.inference.latent import redraw_between
from jaxinput.numerics.matrices import product
from jaxinput.numerics.normal import normal_cdf
from jaxinput.numerics.streams import exponential, open_uniform

Cells = Float[Array, "inputs rows"]

_SPARSE_SHARE = 0.7
_STEPS = 3
# A cell outside a large tie tells about as much as this many cells of a continuous column.
_WORTH = 4


def largest_ties(levels: np.ndarray) -> np.ndarray | None:
    """Each column's commonest level, or None if no column is sparse enough to repay the move."""
    rows = levels.shape[1]
    counts = np.stack([np.bincount(column, minlength=rows + 1) for column in levels])
    is_sparse = counts[:, :-1].max(axis=1) + counts[:, -1] > _SPARSE_SHARE * rows
    return counts[:, :-1].argmax(axis=1).astype(np.int32) if is_sparse.any() else None


def normal_mass(lower: Array, upper: Array) -> Array:
    # Probabilities keep their relative accuracy only below the mean, so mirror the rest.
    return normal_cdf(jnp.minimum(upper, -lower)) - normal_cdf(jnp.minimum(lower, -upper))


def past_ties(
    key: PRNGKeyArray,
    levels: Int[Array, "inputs rows"],
    ties: Int[Array, " inputs"],
    state: tuple[Cells, Float[Array, "factors rows"], Loadings, Scales],
    law: LoadingLaw,
) -> tuple[Cells, Loadings]:
    """New scores and loadings. The scores outside ``ties`` keep their standardised values."""
    (latent, factors, loadings, scales) = state
    tie = ties[:, None]
    seen = levels < levels.shape[1]
    tied = levels == tie
    held = seen & (levels != tie)
    shares = (seen / seen.sum(axis=1, keepdims=True)).T
    centres = product(factors, shares)
    variances = product(factors**2, shares) - centres**2

    def moments(loadings: Loadings) -> tuple[Array, Array]:
        """About the mean and spread of the scores that are seen, which gaps can make unusual."""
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
    return centre + jnp.where(held, spread * standard, drawn), loadings
