"""Fit a Student copula."""

from jaxtyping import PRNGKeyArray

from jaxinput.inference.copulas.fitting import fit_copula
from jaxinput.inference.copulas.student import fit_student
from jaxinput.inference.methods.base import Fitted
from jaxinput.inference.methods.gaussian import fit_gaussian
from jaxinput.inference.methods.rank_likelihood import RankMethod
from jaxinput.inference.rows import Rows


class StudentFit(RankMethod):
    """Its limits are for the Gaussian chains that fill ties and gaps."""

    def _fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        gaussian = fit_gaussian(key, rows, self)
        return fit_copula(rows, gaussian, len(rows.free.positions), fit_student)
