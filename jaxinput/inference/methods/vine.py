"""Select and fit a regular vine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from jaxtyping import PRNGKeyArray

from jaxinput.dependence.pair_families import FAMILIES
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.inference.copulas.fitting import edge_count, fit_copula
from jaxinput.inference.copulas.vine import fit_vine
from jaxinput.inference.methods.base import Fitted
from jaxinput.inference.methods.gaussian import fit_gaussian
from jaxinput.inference.methods.rank_likelihood import RankMethod
from jaxinput.inference.rows import Rows


@dataclass(frozen=True)
class VineSelection(RankMethod):
    """Options for fitting a vine: how many ``trees``, and which ``families`` its pairs may take.

    By default the data decide the trees. The limits are for the chains that fill ties and gaps.
    """

    trees: int | None = None
    families: Sequence[str] = FAMILIES

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trees is not None:
            check_count("The number of trees", self.trees)
        if isinstance(self.families, str) or not isinstance(self.families, Sequence):
            raise InputError(f"families takes a list of names, not {self.families!r}.")
        for family in self.families or [None]:
            check_choice("pair family", family, FAMILIES)

    def _fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        vine = partial(fit_vine, trees=self.trees, allowed=self.families)
        edges = edge_count(rows.free, self.trees)
        return fit_copula(rows, fit_gaussian(key, rows, self), edges, vine)
