"""What the methods that run chains on the ranks of independent rows share."""

import abc
from dataclasses import replace
from typing import Self

from jaxtyping import PRNGKeyArray

from jaxinput.inference.chains import ChainLimits
from jaxinput.inference.methods.base import DependenceMethod, Fitted
from jaxinput.inference.methods.independent import Independence
from jaxinput.inference.rows import Rows


class RankMethod(ChainLimits, DependenceMethod):
    def fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        if len(rows.table.names) == 1 or not rows.free.positions:
            return Independence().fit(key, rows)
        return self._fit(key, rows).noting(*rows.free.notes)

    def with_max_sweeps(self, max_sweeps: int) -> Self:
        return replace(self, max_sweeps=max_sweeps)

    @abc.abstractmethod
    def _fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        """For a table of several columns, of which one at least varies."""
