"""A new index, written outside the package: promotions, which are known in advance."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import jaxinput as ji
from jaxinput.inference.fitting import fit_data_set
from jaxinput.inference.methods.automatic import Automatic
from jaxinput.inference.preparing import FitOptions, prepare
from jaxinput.inference.strata import Strata
from jaxinput.marginals.conditional import Index


class Promotions(Index):
    planned: jax.Array
    """For each coming day, 1 if it has a promotion."""

    @property
    def name(self):
        return "promotions"

    @property
    def period(self):
        return self.planned.shape[-1]

    def strata(self, covariates):
        return self.planned[covariates.rows % self.period]


def fit_given_promotions(key, columns, name, past, planned):
    """Fit the column ``name`` apart on ordinary days and on promotions."""
    options = FitOptions(Automatic(), "empirical", None, None, None, None, "joint", "auto")
    data_set, options = prepare(ji.read_table(columns), options)
    index = Promotions(jnp.asarray(planned, jnp.int32))
    strata = Strata(index, np.asarray(past, int), ("ordinary days", "promotions"))
    return fit_data_set(key, replace(data_set, strata={name: strata}), options)
