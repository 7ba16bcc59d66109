"""A dependence method from outside the package: a Gaussian copula from weighted normal scores."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from scipy import stats

from jaxinput.dependence import Gaussian
from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.methods.base import DependenceMethod, Fitted


class WeightedScores(DependencePosterior):
    scores: jax.Array
    name: ClassVar[str] = "normal-scores"

    def draw(self, key, index, weights):
        scatter = jnp.cov(self.scores, aweights=weights)
        spreads = jnp.sqrt(jnp.diag(scatter))
        return Gaussian.from_correlation(scatter / jnp.outer(spreads, spreads))

    def estimate(self):
        return self.draw(None, 0, None)


@dataclass(frozen=True)
class NormalScores(DependenceMethod):
    def fit(self, key, rows):
        shares = stats.rankdata(rows.table.values.T, axis=1) / (rows.table.rows + 1)
        return Fitted(WeightedScores(jnp.asarray(stats.norm.ppf(shares))))
