"""How far the data bear out a fitted copula for one output, and so what share the rows get.

Each set of row weights is run under both models. Their paired difference estimates the copula's
bias for that output, and its spread over the draws says how large chance alone could make it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from jaxinput.analysis.intervals import skewness, without_noise
from jaxinput.analysis.moments import RunMoments
from jaxinput.inference.components import JoinedPosterior
from jaxinput.inference.given import GivenDraws
from jaxinput.numerics.stack import parts_of
from jaxinput.runtime.text import listing

_REFUTING = 2.5
# The log odds on the copula before the data are seen, set so that a right copula loses little.
_HEAD_START = 4.5
_SLIGHT_SKEW = 0.4
_LIKE_VARIANCE = 0.8


class Rivalry(NamedTuple):
    """What is known beforehand of the data sets whose rows stand beside a copula."""

    rows: int
    misfit: float
    most_share: float
    fitted: str
    observed: str
    """Both models, in words."""
    is_serial: bool

    @staticmethod
    def within(posterior: Any) -> "Rivalry | None":
        parts = [part for part in parts_of(posterior, JoinedPosterior) if part.has_rival]
        if not (doubts := [part.doubt for part in parts if part.doubt]):
            return None
        kinds = {part.dependence.is_serial for part in parts}
        return Rivalry(
            max(len(part.observations) for part in parts),
            max(float(doubt.misfit) for doubt in doubts),
            max(float(doubt.most_share) for doubt in doubts),
            "the fitted "
            + ("model" if len(kinds) > 1 else "process" if True in kinds else "copula"),
            ("stretches of " if True in kinds else "") + "the observed rows",
            True in kinds,
        )

    def share(self, outputs: Sequence[RunMoments], horizon: int) -> float:
        """One for all these outputs. In each, the copula's draws and the rows' take turns."""
        if not self.is_serial and all(map(_rows_suffice, outputs)):
            return 1.0
        return self.share_at(max(bias_score(both, horizon / self.rows) for both in outputs))

    def share_at(self, score: float) -> float:
        """Short of refuting the copula, the rows get at most half of the draws."""
        if score > _REFUTING:
            return self.most_share
        return float(min(0.5, expit(score**2 / 2 + self.misfit - _HEAD_START)))

    def share_from_few_runs(self, score: float) -> float:
        """Those cannot bear a copula out, so the rows get half, unless seams may bias them too."""
        return self.share_at(score) if self.is_serial or score > _REFUTING else 0.5

    def in_words(self, share: float, both: RunMoments, horizon: int) -> str:
        if share == 1 and bias_score(both, horizon / self.rows) <= _REFUTING:
            return f"{self.observed}, which show enough of this output without {self.fitted}"
        return self.shared_in_words(share)

    def shared_in_words(self, share: float) -> str:
        if share == 1:
            return f"{self.observed}, since the data refute {self.fitted} for this output"
        if share < 0.005:
            return f"{self.fitted}, which the data bear out for this output"
        return f"{self.fitted} in {1 - share:.0%} of the draws, and {self.observed} in the rest"


def _rows_suffice(both: RunMoments) -> bool:
    """Whether the copula could only add bias: it is no more precise, and no rare event is at stake.

    An output that few rows bear on has skewed draws.
    """
    fitted, observed = _apart(both)
    if (
        len(fitted.mean) < 2
        or max(abs(skewness(m.mean)) for m in (fitted, observed)) > _SLIGHT_SKEW
    ):
        return False
    return _variance(fitted) >= _LIKE_VARIANCE * _variance(observed)


def _apart(both: RunMoments) -> tuple[RunMoments, RunMoments]:
    """The copula's draws and the rows', of the pairs in which both worked."""
    usable = np.flatnonzero(both.count_finite.reshape(-1, 2).all(axis=1))
    return both.at(2 * usable), both.at(2 * usable + 1)


def _variance(draws: RunMoments) -> float:
    return float(draws.mean.var(ddof=1) - draws.noise)


def bias_score(both: RunMoments, run_share: float) -> float:
    """The mean paired difference, in standard deviations. A run has ``run_share`` of the rows."""
    fitted, observed = _apart(both)
    if len(fitted.mean) < 2:
        return 0.0
    gaps = observed.mean - fitted.mean
    # Where noise hides the spread it comes out low, which errs towards the rows.
    spread = max(gaps.var(ddof=1) - fitted.noise - observed.noise, 0)
    # A series' process does not follow the row weights, so pairing alone would cancel nothing.
    spread = min(spread, max(_variance(fitted), _variance(observed)) / 2)
    # Rows that hold no event do not vary. Count the variance of those that the copula expects.
    unseen = fitted.noise * fitted.replications - observed.noise * observed.replications
    variance = max(spread, 0) + max(unseen, 0) * run_share + gaps.var(ddof=1) / len(gaps)
    return float(abs(gaps.mean()) / max(np.sqrt(variance), np.finfo(np.float32).tiny))


def each_without_noise(both: RunMoments) -> np.ndarray:
    """The draws' means, pulled in model by model. Together, their gap would hide their noise."""
    pulled = both.means
    for turns in (slice(0, None, 2), slice(1, None, 2)):
        if len((own := both.at(turns)).usable_means) > 1:
            pulled[turns][own.count_finite > 0] = without_noise(own.usable_means, own.noises)
    return pulled


def in_words(posterior: Any) -> str:
    """The models that a posterior draws when no output is in view."""

    def said(part: JoinedPosterior) -> str:
        fitted = part.dependence
        doubt = part.doubt
        if doubt and doubt.rows and part.has_rival and doubt.picks_rows is not None:
            return doubt.rows.in_words
        if fitted.gives_rows:
            return "the observed rows"
        if fitted.is_independent:
            return "independent inputs" if len(part.marginals) > 1 else "independent rows"
        return "the fitted process" if fitted.is_serial else f"the fitted copula ({fitted.name})"

    given = ["the models given"] * bool(parts_of(posterior, GivenDraws))
    return listing(dict.fromkeys([*map(said, parts_of(posterior, JoinedPosterior)), *given]))
