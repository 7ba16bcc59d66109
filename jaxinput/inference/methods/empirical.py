"""Take the observed rows themselves as the dependence: the empirical copula."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.inference.gaussian import MOST_INPUTS
from jaxinput.inference.methods.base import DependenceMethod, Fitted
from jaxinput.inference.methods.factor import FactorGibbs
from jaxinput.inference.methods.gaussian import RankGibbs
from jaxinput.inference.resampling.fitting import independent_rows, needs_completing
from jaxinput.inference.rows import Rows
from jaxinput.notes import caution, info

# A full matrix needs several rows a column to fill a gap better than factors do.
_FEW_INPUTS = 30


@dataclass(frozen=True)
class ObservedRowsFit(DependenceMethod):
    """Chains run only to complete a table that has gaps or censored cells."""

    max_sweeps: int | None = None
    fits_a_group: ClassVar[bool] = False

    def fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        said = info(
            "observed-rows",
            "The dependence is that of the observed rows. It makes no combination of ranks that "
            "they lack, so joint extremes that they have not yet shown are left out.",
        )
        if not needs_completing(rows):
            return Fitted(independent_rows(rows, None), None, [said])
        inputs = len(rows.table.names)
        is_full = inputs <= _FEW_INPUTS or (rows.bounds and inputs <= MOST_INPUTS)
        chains = (RankGibbs if is_full else FactorGibbs)(max_sweeps=self.max_sweeps).fit(key, rows)
        filled = caution(
            "cells-completed",
            "A Gaussian copula fills the gaps in the rows, and puts censored cells in order.",
            gaps=int(np.isnan(rows.table.values).sum()),
        )
        posterior = independent_rows(rows, chains.latent)
        return Fitted(posterior, chains.convergence, [said, filled], chains.latent)

    def with_max_sweeps(self, max_sweeps: int) -> "ObservedRowsFit":
        return replace(self, max_sweeps=max_sweeps)
