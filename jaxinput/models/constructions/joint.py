"""A way of drawing whole rows, split into marginals and a dependence as Sklar's theorem allows."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.marginals.implied import Implied
from jaxinput.numerics.normal import truncated_normal
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import open_uniform

PILOT_ROWS = 2**14
"""The size of the sample that stands in for marginals which have no formula."""


class Joint(Dependence):
    """The scores that ``tables`` give to rows of values.

    A model with the same tables as its marginals gets the values back, to within rounding.
    """

    tables: Stack[Implied]

    @abc.abstractmethod
    def values(self, key: PRNGKeyArray, rows: int) -> Float[Array, "inputs rows"]: ...

    @property
    def dimension(self) -> int:
        return len(self.tables)

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        value_key, atom_key = jax.random.split(key)
        values = self.values(value_key, horizon * replications)
        scores = self.tables.map(_scored, values, open_uniform(atom_key, values.shape))
        return scores.to_array().reshape(self.dimension, horizon, replications)


def _scored(table: Implied, values: Array, uniforms: Array) -> Array:
    lower, upper = table.score_range(values)
    if table.kind == "continuous":
        return upper
    # An atom's scores keep clear of its ends, where rounding could move the value.
    margin = (upper - lower) * 1e-5
    inside = truncated_normal(uniforms, lower + margin, upper - margin)
    return jnp.where(upper > lower, inside, upper)
