"""The estimates of r that the tests can rest on: the exact likelihood's, and the paper's."""

import abc

import numpy as np
from scipy.special import ndtri_exp

from jaxinput.intermittent.bootstrap import Paths
from jaxinput.intermittent.copula import STRONGEST
from jaxinput.intermittent.histories import Histories
from jaxinput.intermittent.sizes import size_scores

# The correlation of two points is always ±1.
_LEAST_PATH_DEMANDS = 3


class Statistic(abc.ABC):
    @abc.abstractmethod
    def angles(self, histories: Histories, family: str) -> np.ndarray | None:
        """Each item's arcsin r, or None if the compiled core finds it from the likelihood."""

    @abc.abstractmethod
    def null(self, generator: np.random.Generator, paths: Paths) -> Paths:
        """The paths that it is compared with, given those that place the same demands anew."""


class Likelihood(Statistic):
    def angles(self, histories: Histories, family: str) -> None:
        return None

    def null(self, generator: np.random.Generator, paths: Paths) -> Paths:
        return paths


class Scores(Statistic):
    """The correlation of the sizes' normal scores with the gaps', each at the top of its interval.

    This is Biller, Akcay, Corlu and Tayur's equation (2), once both scores are standardised.
    """

    def angles(self, histories: Histories, family: str) -> np.ndarray:
        sizes = size_scores(histories, family)
        beyond = (histories.gaps + 1) * np.log1p(-histories.p[:, None])
        # Less the first, so that equal gaps have exactly no spread, and give 0.
        gaps = np.where(np.isnan(sizes), np.nan, ndtri_exp(beyond[:, :1]) - ndtri_exp(beyond))
        sizes, gaps = (part - np.nanmean(part, axis=1, keepdims=True) for part in (sizes, gaps))
        norms = np.sqrt(np.nansum(sizes**2, axis=1) * np.nansum(gaps**2, axis=1))
        return _angle(np.nansum(sizes * gaps, axis=1) / np.where(norms > 0, norms, 1))

    def null(self, generator: np.random.Generator, paths: Paths) -> Paths:
        """As in the paper, a path has its own number of demands, and normal scores for sizes.

        Whatever its gaps, those scores' mean, their part along the gaps' and the rest are then
        independent, so no gaps need be drawn.
        """
        count = len(paths.location)
        p = paths.demands / paths.periods
        demands = generator.binomial(paths.periods, p, count)
        while (few := demands < _LEAST_PATH_DEMANDS).any():
            demands[few] = generator.binomial(paths.periods, p, few.sum())
        mean, along = generator.standard_normal((2, count))
        squares = along**2 + generator.chisquare(demands - 2)
        return paths._replace(
            location=mean / np.sqrt(demands),
            scale=np.sqrt(squares / (demands - 1)),
            angles=_angle(along / np.sqrt(squares)),
        )


STATISTICS = {"likelihood": Likelihood(), "scores": Scores()}


def _angle(r: np.ndarray) -> np.ndarray:
    return np.arcsin(np.clip(r, -STRONGEST, STRONGEST))
