"""The interface of a dependence method, and independence, on which the others fall back."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.dependence.base import Independent
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.candidates import Candidates
from jaxinput.inference.chains import ChainLimits, Convergence
from jaxinput.inference.checks.evidence import Flaw
from jaxinput.inference.data_set import DataSet
from jaxinput.notes import Note, Setting, read_setting
from jaxinput.runtime.method_names import DEPENDENCE_METHODS, named_method
from jaxinput.runtime.text import Block

TOO_WIDE_REMEDY = (
    "Pick fewer with "
    + read_setting("columns")
    + ", or use "
    + Setting("dependence", "factor")
    + "."
)


class Fitted(NamedTuple):
    """A dependence's posterior, and what its fit learnt along the way."""

    posterior: DependencePosterior
    convergence: Convergence | None = None
    notes: Sequence[Note] = ()
    latent: Float[np.ndarray, "states free rows"] | None = None
    """Some states of the latent scores, which complete the table."""
    flaws: Sequence[Flaw] = ()
    candidates: Candidates | None = None
    dispersions: Float[Array, " draws"] | None = None
    """Variances of the row weights, for rows that are taken as independent and may not be."""
    candidate_notes: Sequence[Note] = ()
    """On the last two, which only the joint scheme uses."""

    def noting(self, *notes: Note) -> "Fitted":
        return self._replace(notes=(*notes, *self.notes))


class DependenceMethod(abc.ABC):
    """Fits a dependence to rows, and carries its own options."""

    fits_a_group: ClassVar[bool] = True
    """Whether it can fit some of a table's columns, from their ranks and row weights alone."""

    @abc.abstractmethod
    def fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted: ...

    def with_max_sweeps(self, max_sweeps: int) -> "DependenceMethod":
        """The method with this limit on any chains that it runs."""
        return self

    def refuse_guess(self, reason: str) -> None:
        """Raise if it holds a guess at the correlations, which would go unused for this reason."""
        return


def dependence_method(choice: str | DependenceMethod, what: str = "dependence") -> DependenceMethod:
    return named_method(what, choice, DEPENDENCE_METHODS, DependenceMethod)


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
    """Take the inputs as independent."""

    def fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        return Fitted(IndependentPosterior(len(rows.table.names)))


class RankMethod(ChainLimits, DependenceMethod):
    """A method that runs chains on the ranks of independent rows."""

    def fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        if len(rows.table.names) == 1 or not rows.free.positions:
            return Independence().fit(key, rows)
        return self._fit(key, rows).noting(*rows.free.notes)

    def with_max_sweeps(self, max_sweeps: int) -> Self:
        return replace(self, max_sweeps=max_sweeps)

    @abc.abstractmethod
    def _fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        """Fit a table of several columns, of which at least one varies."""
