"""The interface that every dependence method shares."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.chains import Convergence
from jaxinput.inference.checks.evidence import Flaw
from jaxinput.inference.model_doubt import ModelDoubt
from jaxinput.inference.rows import Rows
from jaxinput.notes import Note
from jaxinput.runtime.method_names import DEPENDENCE_METHODS, named_method


class Fitted(NamedTuple):
    posterior: DependencePosterior
    convergence: Convergence | None = None
    notes: Sequence[Note] = ()
    latent: Float[np.ndarray, "states free rows"] | None = None
    """Some states of the latent scores, which complete the table."""
    doubt: ModelDoubt | None = None
    flaws: Sequence[Flaw] = ()

    def noting(self, *notes: Note) -> "Fitted":
        return self._replace(notes=(*notes, *self.notes))


class DependenceMethod(abc.ABC):
    """Fits a dependence to rows, and carries its own options."""

    fits_a_group: ClassVar[bool] = True
    """Whether it can fit some of a table's columns, from their ranks and row weights alone."""

    @abc.abstractmethod
    def fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted: ...

    def with_max_sweeps(self, max_sweeps: int) -> "DependenceMethod":
        """The method with this limit on any chains that it runs."""
        return self

    def refuse_guess(self, reason: str) -> None:
        """Raise if it holds a guess at the correlations, which would go unused for this reason."""
        return


def dependence_method(choice: str | DependenceMethod, what: str = "dependence") -> DependenceMethod:
    return named_method(what, choice, DEPENDENCE_METHODS, DependenceMethod)
