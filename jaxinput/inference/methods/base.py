"""The interface that every dependence method shares."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from jaxtyping import PRNGKeyArray

from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.chains import Convergence
from jaxinput.inference.rows import Rows
from jaxinput.method_names import DEPENDENCE_METHODS, named_method
from jaxinput.notes import Note


class Fitted(NamedTuple):
    posterior: DependencePosterior
    convergence: Convergence | None = None
    notes: Sequence[Note] = ()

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


def dependence_method(choice: str | DependenceMethod, what: str = "dependence") -> DependenceMethod:
    return named_method(what, choice, DEPENDENCE_METHODS, DependenceMethod)
