"""Fitting with every choice fixed, so that it runs under ``jit`` and ``vmap``."""

from collections.abc import Sequence

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.inference.chains import run_fixed
from jaxinput.inference.empirical import BayesianBootstrap
from jaxinput.inference.gaussian import GaussianPosterior
from jaxinput.inference.posterior import Posterior
from jaxinput.inference.rank_gibbs import RankSampler
from jaxinput.inference.ranks import rank
from jaxinput.numerics.stack import Stack
from jaxinput.text import default_names


def fit_array(
    key: PRNGKeyArray,
    values: Float[Array, "rows inputs"],
    discrete: Sequence[bool],
    blocks: int = 4,
) -> Posterior:
    """Empirical marginals and a Gaussian copula, after ``blocks`` blocks of 128 sweeps."""
    ranks = jax.vmap(rank, in_axes=1)(values)
    marginals = [
        BayesianBootstrap(ranks.distinct[i], ranks.level[i], None, is_discrete, not is_discrete)
        for i, is_discrete in enumerate(discrete)
    ]
    dependence = GaussianPosterior.from_trace(run_fixed(RankSampler(ranks), key, blocks))
    return Posterior(Stack.of(marginals), dependence, values, default_names(len(discrete)))
