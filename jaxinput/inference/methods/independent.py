"""Take the inputs as independent, which leaves no doubt about the dependence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.independent import Independent
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.methods.base import DependenceMethod, Fitted
from jaxinput.inference.rows import Rows
from jaxinput.runtime.text import Block


class IndependentPosterior(DependencePosterior):
    inputs: int = eqx.field(static=True)

    name: ClassVar[str] = "independent"
    is_independent: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Independent:
        return self.estimate()

    def estimate(self) -> Independent:
        return Independent(self.inputs)

    def blocks(self, names: Sequence[str]) -> list[Block]:
        return []


@dataclass(frozen=True)
class Independence(DependenceMethod):
    def fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        return Fitted(IndependentPosterior(len(rows.table.names)))
