"""Search, judge the decision, correct it for the choosing, and aim again."""

import itertools
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxinput.analysis.decisions.descent import Descent
from jaxinput.analysis.decisions.direct_search import DirectSearch, Found, Scorer
from jaxinput.analysis.decisions.judging import MOST_OVERSHOOT, Judged, Promise
from jaxinput.analysis.decisions.optimism import Evidence, Optimism, optimism_of
from jaxinput.analysis.decisions.space import Space
from jaxinput.analysis.decisions.trials import CompiledTrials, Objective, Trials
from jaxinput.inference.folds import FOLDS, rests_on_observed_values, with_weights_held
from jaxinput.numerics.streams import host_generator
from jaxinput.runtime.progress import with_progress
from jaxinput.simulation.runners.draws import Draws, Models

Judge = Callable[[Found], Judged]
Search = Descent | DirectSearch

# The numbers of the samples: for a direct search and a descent, and those that no search sees.
_DIRECT = range(4)
_DESCENT = range(16)
_EVIDENCE = range(16, 22)
_FOLD_EVIDENCE = 2
_MOST_AIMS = 7
_GUESSES = 3
# These are shares of an output's interval. An aim is a hair beyond the level, and the folds are
# searched again once it has moved by the second.
_HAIR = 0.01
_WORTH_MEASURING = 0.2
_PADDINGS = np.append(0, np.geomspace(2**-9, 8, 127))


class _Aim(NamedTuple):
    decision: Judged
    reached: np.ndarray
    """The margin by which it keeps each level, in the runs that were searched."""
    excesses: np.ndarray


@dataclass(frozen=True, eq=False)
class Searches:
    """Those of one problem, under one mix of the candidate models."""

    trials: Trials
    objective: Objective
    space: Space
    models: Draws
    steps: int

    @cached_property
    def first(self) -> tuple[Search, Found, list[Any]]:
        """The search that suits the problem, its decision at the stated levels, and its samples."""
        samples = self._samples(self.models, _DIRECT)
        if isinstance(self.trials, CompiledTrials) and not self.space.step.any():
            descent = Descent(self.trials, self.objective, self.space, self.steps)
            more = [*samples, *self._samples(self.models, _DESCENT[len(samples) :])]
            found = descent.if_it_serves(more, self._no_margins)
            if found and self._keeps(found, more, self._no_margins):
                return descent, found, more
        return self.direct, self.direct(samples, self._no_margins, None, False), samples

    @cached_property
    def direct(self) -> DirectSearch:
        generator = host_generator(self.models.keys.shares)
        return DirectSearch(self.trials, self.objective, self.space, generator)

    def plug_in(self) -> Found:
        search, found, samples = self.first
        fitted = self._samples(self.models.copies, range(len(samples)))
        return search(fitted, self._no_margins, found, False)

    @cached_property
    def first_folds(self) -> np.ndarray:
        return self._by_fold(*self.first[:2], self._no_margins)

    def optimism(self, values: np.ndarray, by_fold: np.ndarray) -> Mapping[str, Optimism]:
        return optimism_of(self.trials, self._folds[1], values, by_fold) if len(by_fold) else {}

    def aimed(self, first: Judged, judge: Judge, promise: Promise) -> Judged:
        """The cheapest decision found whose corrected outputs keep the promise."""
        if promise.is_kept_by(first):
            return first
        tried = list(self._padded(first, judge, promise))
        # A search that is aimed higher spends much of it on the rows' outliers, and gains no more.
        is_short = promise.excesses(first) > 0
        if tried and first.optimism and promise.is_just_kept_by(tried[-1], is_short):
            return tried[-1]
        kept = [each.found for each in tried if promise.is_kept_by(each)]
        tried += self._searched_again(first, judge, promise, kept[-1] if kept else None)
        if kept := [each for each in tried if promise.is_kept_by(each)]:
            return min(kept, key=lambda decision: decision.expected(self.objective.cost))
        raise promise.refusal(min([first, *tried], key=lambda each: promise.excesses(each).max()))

    def _padded(self, first: Judged, judge: Judge, promise: Promise) -> Iterator[Judged]:
        """The first decision with more room in every entry, until that keeps the promise.

        This also reaches beyond the rows, where a search has no guide. The folds' decisions get
        the same room, and so still tell what it is worth.
        """
        samples = self.first[2][: len(_DIRECT)]
        values = first.found.values
        line = self.direct.room(samples[:1], values, promise.excesses(first) > 0)
        score = self._scorer(samples, self._no_margins)
        levels = promise.levels

        @cache
        def padded(step: int) -> tuple[np.ndarray, Mapping[str, Optimism], np.ndarray]:
            """The decision, its optimism, and its excesses as far as the samples tell them."""
            room = _PADDINGS[step] * line
            moved = self.space.snapped(values + room)
            optimism = self.optimism(moved, self.space.snapped(self.first_folds + room))
            amounts = [e.sign * optimism.get(e.output, Optimism()).amount for e in levels]
            return moved, optimism, score(moved[None])[0, 1:] - amounts

        is_short = promise.excesses(first) > 0
        step = too_little = 0
        enough = len(_PADDINGS)
        last = first
        for tries in itertools.count(1):
            if not line.any() or enough - too_little < 2:
                return
            # Judging takes far longer, so the samples say where to try.
            offsets = promise.excesses(last) - padded(step)[2]
            step = bisect_left(
                range(enough),
                True,
                too_little + 1,
                key=lambda at, by=offsets: bool((padded(at)[2] + by <= 0)[is_short].all()),
            )
            if step == enough or tries > _GUESSES:
                step = (too_little + enough) // 2
            moved, optimism, _ = padded(step)
            yield (last := judge(Found(moved, first.found.memory))._replace(optimism=optimism))
            if promise.is_just_kept_by(last, is_short):
                return
            if (promise.excesses(last)[is_short] > 0).any():
                too_little = step
            else:
                enough = step

    def _searched_again(
        self, first: Judged, judge: Judge, promise: Promise, rival: Found | None
    ) -> list[Judged]:
        """Decisions that keep the levels by margins, while they cost less than the rival."""
        search, _, samples = self.first
        score = self._scorer(samples, self._no_margins)

        def aim(decision: Judged) -> _Aim:
            return _Aim(
                decision, -score(decision.found.values[None])[0, 1:], promise.excesses(decision)
            )

        aims = [aim(first)]
        margins = measured_at = self._no_margins
        while len(aims) < _MOST_AIMS:
            last, reached, excesses = aims[-1]
            widths = promise.widths(last)
            needed = _needed(aims) + _HAIR * widths
            slack = MOST_OVERSHOOT * widths + 1e-6 * np.abs(margins)
            if (excesses <= 0).all() and (margins - needed <= slack).all():
                break
            # A search that could not keep its last margin will not keep a greater one.
            if ((excesses > 0) & (reached < margins - slack)).any():
                break
            found = search(samples, margins := needed, last.found, False)
            if search is not self.direct and not self._keeps(found, samples, margins):
                if self._is_dearer(found, rival):
                    break
                # A descent cannot cross a wide gap in the data.
                search = self.direct
                samples = samples[: len(_DIRECT)]
                found = search(samples, margins, found, False)
            if self._is_dearer(found, rival):
                break
            optimism = last.optimism
            if (np.abs(margins - measured_at) > _WORTH_MEASURING * widths).any():
                by_fold = self._by_fold(search, found, measured_at := margins)
                optimism = self.optimism(found.values, by_fold)
            aims.append(aim(judge(found)._replace(optimism=optimism)))
            # A level that rises in steps has nothing in between.
            if (aims[-1].excesses <= 0).all() and (aims[-1].reached == reached).all():
                break
        return [each.decision for each in aims[1:]]

    def _is_dearer(self, found: Found, rival: Found | None) -> bool:
        if rival is None:
            return False
        costs = self._scorer(self.first[2], self._no_margins)(
            np.stack([found.values, rival.values])
        )
        return bool(costs[0, 0] >= costs[1, 0])

    def _scorer(self, samples: list[Any], margins: np.ndarray) -> Scorer:
        return Scorer(self.trials, self.objective, samples, margins)

    def _keeps(self, found: Found, samples: list[Any], margins: np.ndarray) -> bool:
        return bool((self._scorer(samples, margins)(found.values[None])[0, 1:] <= 0).all())

    @property
    def _no_margins(self) -> np.ndarray:
        return np.zeros(len(self.objective.levels))

    def _by_fold(self, search: Search, found: Found, margins: np.ndarray) -> np.ndarray:
        """The decision without each fold, or none if there is nothing to correct."""
        if not rests_on_observed_values(self.models.source):
            return np.zeros((0, len(found.values)))
        searches = (search([sample], margins, found, True).values for sample in self._folds[0])
        return np.array(list(with_progress(searches, FOLDS, "Trying without each tenth")))

    @cached_property
    def _folds(self) -> tuple[list[Any], Evidence]:
        """A sample to search on for each fold, and the evidence on what is found."""

        def held(fold: int | None, is_bare: bool) -> Draws:
            source: Any = self.models.source
            return replace(self.models, source=with_weights_held(source, fold, is_bare), _copies={})

        # Each fold has samples of its own, so that their noise averages out.
        numbers = _EVIDENCE.stop + np.arange(FOLDS * (1 + _FOLD_EVIDENCE)).reshape(FOLDS, -1)
        searched = [
            self.trials.sample(held(fold, False), numbers[fold, 0]) for fold in range(FOLDS)
        ]
        by_fold = [self._samples(held(fold, True), numbers[fold, 1:]) for fold in range(FOLDS)]
        wholes = held(None, True), held(None, False), self.models
        return searched, Evidence(by_fold, *(self._samples(each, _EVIDENCE) for each in wholes))

    def _samples(self, models: Models, numbers: Any) -> list[Any]:
        return [self.trials.sample(models, int(number)) for number in numbers]


def _needed(aims: list[_Aim]) -> np.ndarray:
    """The margin at which each level would just be met, by the nearest aims on either side."""
    needed = aims[-1].reached + aims[-1].excesses
    for at in range(len(needed)):
        points = [(aim.reached[at], aim.excesses[at]) for aim in aims]
        met = min((point for point in points if point[1] <= 0), default=None)
        unmet = max((point for point in points if point[1] > 0), default=None)
        if met and unmet and unmet[0] < met[0]:
            needed[at] = np.interp(0, (met[1], unmet[1]), (met[0], unmet[0]))
    return needed
