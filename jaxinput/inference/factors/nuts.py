"""The Gaussian copula factor model in NumPyro, and its chains under the No-U-Turn sampler."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import distributions
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy

from jaxinput.data.conversion import as_table
from jaxinput.errors import check_count
from jaxinput.inference.chains import BLOCK, Sampler
from jaxinput.inference.columns import check_fittable
from jaxinput.inference.factors import rank_likelihood
from jaxinput.inference.factors.gibbs import Factors, drawn_factors, implied_correlations
from jaxinput.inference.factors.prior import PARETO, LoadingLaw, Loadings, deviations, loading_prior
from jaxinput.inference.factors.rank_likelihood import Order
from jaxinput.inference.latent import starting_scores
from jaxinput.inference.ranks import Ranks, rank
from jaxinput.numerics.matrices import product
from jaxinput.runtime.settings import lenient

_ACCEPTANCE = 0.85
_FIRST_STEP = 0.05
# Until the mass matrix is learnt, longer paths only waste time.
_TREE_DEPTHS = (7, 9)


@lenient
def factor_model(
    data: Any, factors: int = 1, prior_scale: float | None = None, loadings: str = "pareto"
) -> tuple[Float[Array, "inputs factors"], Float[Array, "rows factors"]]:
    """The factor model of a table as a NumPyro model, to run or to call from your own.

    The likelihood is the extended rank likelihood, as for ``FactorGibbs``.

    Args:
        data: The observations, as for ``fit``. They cannot be traced.
        factors: How many.
        prior_scale: As for ``FactorGibbs``.
        loadings: As for ``FactorGibbs``.

    Returns:
        The loadings, which are the inputs' correlations with the factors, and each row's factors.
        Both are also sites, ``"loadings"`` and ``"factors"``, and can rotate freely.

    Raises:
        InputError: If the table cannot be fitted.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> def with_revenue(demands, revenue):
        ...     loadings, factors = ji.factor_model(demands, factors=1)
        ...     effect = numpyro.sample("effect", dist.Normal(0, 5))
        ...     numpyro.sample("revenue", dist.Normal(effect * factors[:, 0], 1), obs=revenue)
    """
    table = as_table(data)
    factors = check_count("The number of factors", factors)
    check_fittable(table)
    prior = loading_prior(loadings, prior_scale)
    levels = np.stack([rank(column).level for column in table.values.T])
    return _model(order_of(levels), factors, *prior)


def order_of(levels: np.ndarray) -> Order:
    seen = levels < levels.shape[1]
    distinct = (levels * seen).max(axis=1) + 1
    has_ties = bool((distinct < seen.sum(axis=1)).any())
    return Order.of(jnp.asarray(levels), int(distinct.max()), has_ties)


def _model(
    order: Order, count: int, prior_scale: float | None, law: LoadingLaw
) -> tuple[Array, Array]:
    inputs, rows = order.level.shape

    def site(name: str, law: distributions.Distribution, *shape: int) -> Any:
        return numpyro.sample(name, law.expand(shape).to_event())

    # The densities of these sites come in the terms below.
    flat = distributions.Normal().mask(False)
    if prior_scale is None:
        scales = site("scales", distributions.LogNormal(), count)
    else:
        scales = jnp.full(count, prior_scale)
    # The prior's tails are polynomial, which would slow the sampler, but in arsinh they are not.
    raw = jnp.sinh(site("angles", flat, count, inputs))
    numpyro.factor("loading_prior", (law.log_density(raw, scales) + jnp.log1p(raw**2) / 2).sum())
    factors = site("factors", distributions.Normal(), rows, count)
    spacings = site("spacings", flat, *order.shapes.shape)
    ratio = rank_likelihood.log_likelihood_ratio(order, spacings, *_moments(raw, factors.T))
    numpyro.factor("ranks", rank_likelihood.log_spacing_density(order, spacings) + ratio)
    return jnp.asarray(numpyro.deterministic("loadings", (raw / deviations(raw)).T)), factors


def _moments(loadings: Loadings, factors: Factors) -> tuple[Array, Array]:
    """The means and spreads of the standardised scores, given the factors."""
    spreads = 1 / deviations(loadings)[:, None]
    return product(loadings.T, factors) * spreads, spreads


class State(NamedTuple):
    chain: Any
    scores: Float[Array, "inputs+factors rows"]
    divergences: Array


class NutsSampler(Sampler):
    """A sweep is a trajectory, and the first block of them tunes the sampler.

    Its draws are those of :class:`FactorSampler`, above a row that counts divergences since then.
    """

    ranks: Ranks
    order: Order
    guess: Loadings
    prior_scale: float | None = eqx.field(static=True, default=None)
    law: LoadingLaw = eqx.field(static=True, default=PARETO)

    def start(self, key: PRNGKeyArray) -> State:
        keys = jax.random.split(key, 4)
        loadings = self.guess * (1 + 0.2 * jax.random.normal(keys[0], self.guess.shape)) + 1e-3
        scores = starting_scores(keys[1], self.ranks)
        factors = drawn_factors(keys[2], scores * deviations(loadings)[:, None], loadings)
        place = {
            "angles": jnp.arcsinh(loadings),
            "factors": factors.T,
            "spacings": 0.5 * jax.random.normal(keys[3], self.order.shapes.shape),
        }
        if self.prior_scale is None:
            place["scales"] = jnp.zeros(len(loadings))
        chain = self._kernel(place, key)[0]
        return State(chain, jnp.concatenate([scores, factors]), jnp.zeros((), scores.dtype))

    def noise(self, key: PRNGKeyArray, sweeps: int) -> PRNGKeyArray:
        return jax.random.split(key, (sweeps, 2))

    def sweep(self, state: State, noise: PRNGKeyArray) -> tuple[State, Array]:
        chain = self._kernel(state.chain.z, noise[0])[1](state.chain._replace(rng_key=noise[0]))
        loadings = jnp.sinh(chain.z["angles"])
        factors = chain.z["factors"].T
        scores = rank_likelihood.drawn_scores(
            noise[1], self.order, chain.z["spacings"], *_moments(loadings, factors)
        )
        divergences = state.divergences + (chain.diverging & (chain.i > BLOCK))
        draw = jnp.vstack(
            [(loadings / deviations(loadings)).T, jnp.full(len(factors), divergences)]
        )
        return State(chain, jnp.concatenate([scores, factors]), divergences), draw

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        return implied_correlations(draws[..., :-1, :])

    def _kernel(self, place: dict[str, Array], key: PRNGKeyArray) -> tuple[Any, Any]:
        """A first state, and the step. NumPyro configures the one while it makes the other."""
        arguments = self.order, len(self.guess), self.prior_scale, self.law
        first, step = hmc(partial(potential_energy, _model, arguments, {}))
        tuning: Any = {"target_accept_prob": _ACCEPTANCE, "max_tree_depth": _TREE_DEPTHS}
        return first(place, BLOCK, step_size=_FIRST_STEP, rng_key=key, **tuning), step
