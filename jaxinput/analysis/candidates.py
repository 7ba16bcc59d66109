"""Weigh the candidate models for one output, by how far the data bear each of them out.

Each set of row weights is run under every candidate. A model's paired difference from the observed
units estimates its bias for that output, and the spread of that difference over the draws says how
large chance alone could make it. A model cedes draws to the observed units as its bias grows.

A log's observed days have weights of their own, and waits are very skewed. So there the bias is the
ratio between the two candidates' centres, against the spread of each towards the other.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from jaxinput.analysis.intervals import pooled_rows, skewness, without_noise
from jaxinput.analysis.moments import RunMoments
from jaxinput.dependence.choice import FITTED, OBSERVED
from jaxinput.inference.candidates import Candidates
from jaxinput.inference.clock.observed import DayPosterior
from jaxinput.inference.components import UNKNOWN_ROWS, JoinedPosterior
from jaxinput.inference.given import GivenDraws
from jaxinput.inference.history.posterior import level_moves
from jaxinput.inference.resampling import EmpiricalPosterior
from jaxinput.numerics.stack import parts_of
from jaxinput.runtime.text import listing
from jaxinput.simulation.runners.draws import candidate_of

REFUTING = 2.5
# The log odds on a model before the data are seen, set so that a right one loses little.
_HEAD_START = 4.5
_SLIGHT_SKEW = 0.4
_LIKE_VARIANCE = 0.8
_LEAST_SHARE_SHOWN = 0.005
_LEAST_DRAWS = 10
_ONE_DEVIATION = (0.16, 0.5, 0.84)


class Weights(NamedTuple):
    """Each candidate's share of one output's draws."""

    shares: np.ndarray
    in_words: str

    @property
    def likeliest(self) -> int:
        """The candidate with the greatest share. The observed units win a tie."""
        leaders = np.flatnonzero(self.shares == self.shares.max())
        return OBSERVED if OBSERVED in leaders else int(leaders[0])

    def kept_models(self, draws: int) -> np.ndarray:
        """For each draw, the place of its kept model among those of :meth:`Prior.in_turn`."""
        indices = np.arange(draws)
        return len(self.shares) * indices + candidate_of(indices, self.shares)


class Prior(NamedTuple):
    """What is known of a posterior's candidates before any run."""

    supported: str
    """In words, what the draws are of when no output is in view."""
    names: tuple[str, ...] = ()
    """Where there is a choice: the fitted model, the observed units, and any others, in words."""
    rows: int = 1
    misfit: float = 0.0
    """The evidence of the data as a whole against the fitted model, as a normal score."""
    most_observed: float = 1.0
    """The greatest share that the observed units may have."""
    is_serial: bool = False
    days: float = 0
    """Where the observed units are days, how many independent ones they are worth."""
    share_shown: float = 1.0
    """The share of the days' variance that their weights can show."""
    beside: str = ""
    """In words, any further units that all candidates share, such as a process log's cases."""
    level_moves: bool = False
    """Whether much of the doubt is about the future, which more data would not settle."""

    @staticmethod
    def of(posterior: Any, draws: int) -> "Prior":
        """With too few draws to weigh candidates, the one that the data as a whole support."""
        data_sets = parts_of(posterior, JoinedPosterior)
        models = [_supported_model(part) for part in data_sets]
        if parts_of(posterior, GivenDraws):
            models.append("the models given")
        supported = listing(dict.fromkeys(models))
        contested = [part for part in data_sets if part.has_candidates]
        held = parts_of(contested, Candidates)
        others = max((candidates.others for candidates in held), key=len, default=())
        if not held or draws // (2 + len(others)) < _LEAST_DRAWS:
            return Prior(supported, level_moves=level_moves(posterior))
        are_serial = [part.dependence.is_serial for part in contested]
        kind = "process" if all(are_serial) else "model" if any(are_serial) else "copula"
        days = parts_of(held, DayPosterior)
        # Plain rows go without saying beside other units.
        units = dict.fromkeys(candidates.observed.in_words for candidates in held)
        rows = EmpiricalPosterior.in_words
        observed = listing([unit for unit in units if unit != rows] or [rows])
        alone = parts_of(
            [part for part in data_sets if not part.has_candidates], EmpiricalPosterior
        )
        shared = (part.in_words for part in alone if part.in_words != rows)
        return Prior(
            supported,
            (
                f"the fitted {'model' if days else kind}",
                observed,
                *(f"the {model.name} model" for model in others),
            ),
            max(len(part.observations) for part in contested),
            max(float(candidates.misfit) for candidates in held),
            max(float(candidates.most_observed) for candidates in held),
            any(are_serial),
            min((part.freedom + 1 for part in days), default=0),
            min((part.share_shown for part in days), default=1.0),
            listing(dict.fromkeys(shared)),
            level_moves(posterior),
        )

    @property
    def models(self) -> list[int]:
        """The candidates that are judged against the observed units."""
        return [candidate for candidate in range(len(self.names)) if candidate != OBSERVED]

    def in_turn(self, places: np.ndarray) -> np.ndarray | None:
        """The candidate at each place, where all get equal runs. None, if there is no choice."""
        return places % len(self.names) if self.models else None

    def rows_behind(self, rows: float, weights: Weights) -> float:
        """An interval goes by days in place of ``rows``, as far as the observed days carry it.

        The paths of a moving level have heavy tails of their own, and need no allowance.
        """
        if self.level_moves:
            return UNKNOWN_ROWS
        if not self.days or rows <= self.days:
            return rows
        share = weights.shares[OBSERVED]
        return pooled_rows(np.array([self.days, rows]), np.array([share, 1 - share]))

    def weigh(
        self,
        biases: Mapping[int, float],
        *,
        needless: Collection[int] = (),
        from_few_runs: bool = False,
    ) -> Weights:
        """The weights, given each model's bias as a normal score.

        The observed units get what the best model cedes, and the models divide the rest by what
        each keeps. A ``needless`` model keeps nothing.
        """
        if not self.models:
            return Weights(np.ones(1), self.supported)
        ceded = np.array(
            [
                1.0 if model in needless else self._ceded(model, biases[model], from_few_runs)
                for model in self.models
            ]
        )
        shares = np.zeros(len(self.names))
        shares[OBSERVED] = ceded.min()
        if ceded.min() < 1:
            shares[self.models] = (1 - ceded.min()) * ((1 - ceded) / (1 - ceded).sum())
        words = self._in_words(shares, min(biases.values()) > REFUTING)
        return Weights(shares, f"{words}, with {self.beside}" if self.beside else words)

    def weigh_runs(
        self, outputs: Sequence[RunMoments], candidates: np.ndarray, horizon: int
    ) -> Weights:
        """One set of weights for all these outputs, whose models are of these ``candidates``."""
        biases = {}
        needless = []
        for model in self.models:
            pairs = [_beside_observed(moments, candidates, model) for moments in outputs]
            biases[model] = max(_bias_score(*pair, horizon / self.rows) for pair in pairs)
            if self.days:
                ratios = (ratio_score(_true_means(a), _true_means(b)) for a, b in pairs)
                biases[model] = max(biases[model], *ratios)
            elif not self.is_serial and all(_is_needless(*pair) for pair in pairs):
                needless.append(model)
        return self.weigh(biases, needless=needless)

    def _ceded(self, model: int, bias: float, from_few_runs: bool) -> float:
        """Short of being refuted, a model cedes at most half of its draws."""
        if bias > REFUTING:
            return self.most_observed
        # Few runs cannot bear a model out. But seams may bias the stretches of a series too.
        if self.days or (from_few_runs and not self.is_serial):
            return 0.5
        misfit = self.misfit if model == FITTED else 0.0
        return min(0.5, expit(bias**2 / 2 + misfit - _HEAD_START))

    def _in_words(self, shares: np.ndarray, are_refuted: bool) -> str:
        observed = self.names[OBSERVED]
        models = listing(self.names[model] for model in self.models)
        if shares[OBSERVED] == 1 and are_refuted:
            return f"{observed}, since the data refute {models} for this output"
        if shares[OBSERVED] == 1:
            return f"{observed}, which show enough of this output without {models}"
        *shown, last = (c for c in (*self.models, OBSERVED) if shares[c] >= _LEAST_SHARE_SHOWN)
        if not shown:
            return f"{self.names[last]}, which the data bear out for this output"
        parts = (f"{self.names[c]} in {shares[c]:.0%} of the draws" for c in shown)
        return f"{', '.join(parts)}, and {self.names[last]} in the rest"


def each_without_noise(moments: RunMoments, candidates: np.ndarray) -> np.ndarray:
    """The models' means, pulled in candidate by candidate. Together, gaps would hide the noise."""
    pulled = moments.means
    for candidate in np.unique(candidates):
        places = np.flatnonzero((candidates == candidate) & (moments.count_finite > 0))
        if len(places) > 1:
            pulled[places] = without_noise(moments.mean[places], moments.at(places).noises)
    return pulled


def _beside_observed(
    moments: RunMoments, candidates: np.ndarray, model: int
) -> tuple[RunMoments, RunMoments]:
    """The model's draws and the observed units', for the row weights under which both worked."""
    modelled = moments.at(candidates == model)
    observed = moments.at(candidates == OBSERVED)
    have_worked = (modelled.count_finite > 0) & (observed.count_finite > 0)
    return modelled.at(have_worked), observed.at(have_worked)


def _is_needless(modelled: RunMoments, observed: RunMoments) -> bool:
    """Whether a model could only add bias: it is no more precise, and no rare event is at stake.

    An output that few rows bear on has skewed draws.
    """
    if len(modelled.mean) < 2:
        return False
    if max(abs(skewness(modelled.mean)), abs(skewness(observed.mean))) > _SLIGHT_SKEW:
        return False
    return _variance(modelled) >= _LIKE_VARIANCE * _variance(observed)


def _bias_score(modelled: RunMoments, observed: RunMoments, run_share: float) -> float:
    """The mean paired difference, in standard deviations. A run has ``run_share`` of the rows."""
    if len(modelled.mean) < 2:
        return 0.0
    gaps = observed.mean - modelled.mean
    # Where noise hides the spread it comes out low, which errs towards the observed units.
    spread = max(gaps.var(ddof=1) - modelled.noise - observed.noise, 0)
    # A series' process does not follow the row weights, so pairing alone would cancel nothing.
    spread = min(spread, max(_variance(modelled), _variance(observed)) / 2)
    # Rows that hold no event do not vary. Count the variance of those that the model expects.
    unseen = modelled.noise * modelled.replications - observed.noise * observed.replications
    variance = max(spread, 0) + max(unseen, 0) * run_share + gaps.var(ddof=1) / len(gaps)
    return float(abs(gaps.mean()) / max(np.sqrt(variance), np.finfo(np.float32).tiny))


def ratio_score(modelled: np.ndarray, observed: np.ndarray, share: float = 1.0) -> float:
    """How far apart two candidates' outputs lie on a logarithmic scale, or 0 if they reach 0.

    The gap between their medians is set against the wider of their spreads towards each other.
    The inputs' uncertainty causes this ``share`` of their variance. Both rest on the same data, so
    by chance their gap has at most half of that.
    """
    if min(len(modelled), len(observed)) < 2:
        return 0.0
    each = np.array([np.quantile(values, _ONE_DEVIATION) for values in (modelled, observed)])
    each = np.sort(each * np.sign(each[0, 1]))
    lower, upper = each[np.argsort(each[:, 1])]
    if min(lower[1], upper[0]) <= 0:
        return 0.0
    spread = max(np.log(lower[2] / lower[1]), np.log(upper[1] / upper[0]))
    error = np.pi / 2 * (1 / len(modelled) + 1 / len(observed))
    return float(np.log(upper[1] / lower[1]) / (spread * np.sqrt(share / 2 + error) + 1e-6))


def _true_means(draws: RunMoments) -> np.ndarray:
    return without_noise(draws.mean, draws.noises) if len(draws.mean) > 1 else draws.mean


def _variance(draws: RunMoments) -> float:
    return float(draws.mean.var(ddof=1) - draws.noise)


def _supported_model(data_set: JoinedPosterior) -> str:
    """In words, what a data set's draws are of when no output is in view."""
    fitted = data_set.dependence
    candidates = data_set.candidates
    if candidates and data_set.has_candidates and candidates.chosen is not None:
        return candidates.observed.in_words
    if fitted.gives_rows:
        return fitted.in_words if isinstance(fitted, EmpiricalPosterior) else "the observed rows"
    if fitted.is_independent:
        return "independent inputs" if len(data_set.marginals) > 1 else "independent rows"
    return "the fitted process" if fitted.is_serial else f"the fitted copula ({fitted.name})"
