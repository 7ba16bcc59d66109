"""A search without gradients, for whole numbers, costs that jump and simulators outside JAX.

SciPy's differential evolution looks over the whole range. Each entry is then moved alone, by steps
of several lengths, and a linear program picks the moves that are best together if their effects
add up. They nearly do for stock levels, so a few rounds settle dozens of entries.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxinput.analysis.decisions.space import Space
from jaxinput.analysis.decisions.trials import Objective, Trials
from jaxinput.errors import InputError

# What is broken by less than this share of an output's size is kept but for rounding.
_ROUNDING = 1e-6
_PRICE_OF_A_BREACH = 1e3
_MOST_EVOLVED = 30
_TRIES = 5
_BRIEF_ROUNDS = 3


class Found(NamedTuple):
    values: np.ndarray
    memory: Any = None
    """What a descent that found it needs to go on from there."""


class _Effort(NamedTuple):
    population: int
    generations: int
    lengths: np.ndarray
    """Those of the moves in one round, as shares of an entry's range."""
    finest: float
    rounds: int


_CHEAP = _Effort(32, 40, 0.5 ** np.arange(1, 9), 2**-11, 40)
_COSTLY = _Effort(8, 8, 0.25 ** np.arange(2) / 8, 2**-7, 12)


class Scorer:
    """Scores decisions on some samples, once each. A level is to be kept by its margin."""

    def __init__(
        self, trials: Trials, objective: Objective, samples: Sequence[Any], margins: np.ndarray
    ) -> None:
        self._score = lambda decisions: objective.scores(trials.scored_means(decisions, samples))
        sizes = np.array([abs(level.bound) for level in objective.levels])
        self._offsets = np.append(0, margins - _ROUNDING * sizes)
        self._known: dict[bytes, np.ndarray] = {}

    def __call__(self, decisions: np.ndarray) -> Any:
        new = {key: each for each in decisions if (key := each.tobytes()) not in self._known}
        if new:
            self._known |= zip(new, self._score(np.array([*new.values()])), strict=True)
        return np.array([self._known[each.tobytes()] for each in decisions]) + self._offsets

    def best(self, decisions: np.ndarray) -> np.ndarray:
        """The cheapest of those that break the levels least. The first wins a tie."""
        scores = self(decisions)
        return decisions[np.lexsort([scores[:, 0], _breach(scores / _spreads(scores))])[0]]


@dataclass(frozen=True)
class DirectSearch:
    trials: Trials
    objective: Objective
    space: Space
    generator: np.random.Generator

    def __call__(
        self, samples: Sequence[Any], margins: np.ndarray, start: Found | None, is_brief: bool
    ) -> Found:
        effort = _COSTLY if self.trials.is_costly else _CHEAP
        score = Scorer(self.trials, self.objective, samples, margins)
        if start is None:
            roughly = Scorer(self.trials, self.objective, samples[:1], margins)
            values = score.best(np.stack([self.space.start, self._evolved(roughly, effort)]))
        else:
            values = start.values
        lengths = effort.lengths
        for _ in range(_BRIEF_ROUNDS if is_brief else effort.rounds):
            entries, moved = self._neighbours(values, lengths)
            if not len(entries):
                break
            better = score.best(np.vstack([values, moved, *_joint(score, values, entries, moved)]))
            if (better == values).all():
                shortest = lengths.min() * self.space.widths
                if lengths.min() <= effort.finest or (shortest <= self.space.step).all():
                    break
                lengths = lengths / 2 ** (len(lengths) // 2 + 1)
            values = better
        return Found(values)

    def idle_entries(self, samples: Sequence[Any], values: np.ndarray) -> np.ndarray:
        """Which of the entries that may vary change nothing, on any move towards a bound."""
        entries, moved = self._neighbours(values, np.array([1, 1 / 8]))
        means = self.trials.scored_means(np.vstack([values, moved]), samples)
        scores = np.nan_to_num(self.objective.by_draw(means))
        has_effect = np.bincount(entries, (scores[1:] != scores[0]).any(axis=(1, 2)), len(values))
        return (self.space.widths > 0) & (has_effect == 0)

    def room(self, samples: Sequence[Any], values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """For each entry, a move that is better for these levels, of a length that suits it.

        That is how far it can go the other way, on average, before the harm is done. For a stock
        level, it is about the safety stock.
        """
        entries, moved = self._neighbours(values, 0.5 ** np.arange(7))
        scores = self.objective.scores(
            self.trials.scored_means(np.vstack([values, moved]), samples)
        )
        with np.errstate(invalid="ignore"):
            changes = ((scores[1:] - scores[0]) / _spreads(scores))[:, 1:] @ levels
        moves = (moved - values).sum(axis=1)
        room = np.zeros(len(values))
        for entry in np.unique(entries[is_known := np.isfinite(changes)]):
            is_own = is_known & (entries == entry)
            side = np.sign(moves[is_own][changes[is_own].argmax()])
            is_harmful = is_own & (moves * side > 0)
            lengths = np.append(0, np.sort(side * moves[is_harmful]))
            harms = np.append(0, np.sort(changes[is_harmful]).clip(0))
            if harms[-1] > 0:
                room[entry] = -side * np.trapezoid(1 - harms / harms[-1], lengths)
            elif changes[is_own].min() < 0:
                # At the end of its range, it has only the way that helps.
                room[entry] = moves[is_own][changes[is_own].argmin()] / 8
        return room

    def _evolved(self, score: Scorer, effort: _Effort) -> np.ndarray:
        space = self.space

        def decisions(places: np.ndarray) -> np.ndarray:
            # The ends of a range of whole numbers get as much room as the rest.
            return space.snapped(
                space.lower - space.step / 2 + places * (space.widths + space.step)
            )

        strata = np.tile(np.arange(effort.population) + 0.5, (len(space.start), 1))
        first = self.generator.permuted(strata, axis=1).T / effort.population
        scores = score(decisions(first))
        if not np.isfinite(score(np.vstack([decisions(first), space.start]))).any():
            raise InputError(
                "Over one run in a hundred failed, or gave NaN or an infinity, at every decision "
                "that was tried. Look for a division by zero, or a root or log below zero."
            )
        if len(space.start) > _MOST_EVOLVED:
            # So small a population would get nowhere.
            return space.start
        spreads = _spreads(scores)

        def merit(places: np.ndarray) -> np.ndarray:
            scores = np.minimum(score(decisions(places.T)) / spreads, 1e30)
            return scores[:, 0] + _PRICE_OF_A_BREACH * _breach(scores)

        settings: dict[str, Any] = {"vectorized": True, "updating": "deferred", "polish": False}
        settings |= {"init": first, "maxiter": effort.generations, "tol": 0, "seed": self.generator}
        return decisions(
            optimize.differential_evolution(merit, [(0, 1)] * len(first.T), **settings).x
        )

    def _neighbours(self, values: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The decisions that differ in one entry, and which entry that is."""
        space = self.space
        moves = np.maximum(lengths[:, None] * space.widths, space.step)
        targets = space.snapped(values + np.vstack([moves, -moves]))
        entries = np.broadcast_to(np.arange(len(values)), targets.shape)
        pairs = np.unique(
            np.column_stack([entries[targets != values], targets[targets != values]]), axis=0
        )
        entries = pairs[:, 0].astype(int)
        moved = np.tile(values, (len(pairs), 1))
        moved[np.arange(len(pairs)), entries] = pairs[:, 1]
        return entries, moved


def _joint(
    score: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    entries: np.ndarray,
    moved: np.ndarray,
) -> Iterator[np.ndarray]:
    """Several moves at once: fewer each time, until they do as well as their effects foretell."""
    scores = score(np.vstack([values, moved]))
    if not np.isfinite(scores[0]).all():
        return
    spreads = _spreads(scores)
    here = scores[0] / spreads
    changes = scores[1:] / spreads - here
    is_useful = np.isfinite(changes).all(axis=1) & (changes < 0).any(axis=1)
    changes = changes[is_useful]
    entries = entries[is_useful]
    targets = moved[is_useful][np.arange(len(entries)), entries]
    most = len(np.unique(entries))
    unforeseen = np.zeros_like(here)
    for attempt in range(_TRIES if most > 1 else 0):
        is_chosen = _best_moves(changes, entries, here + unforeseen, most)
        if is_chosen.sum() < 2:
            return
        joint = values.copy()
        joint[entries[is_chosen]] = targets[is_chosen]
        yield joint
        reached = score(joint[None]) / spreads
        if (_breach(reached)[0], reached[0, 0]) < (_breach(here[None])[0], here[0]):
            return
        unforeseen = np.nan_to_num(reached[0] - here - changes[is_chosen].sum(axis=0), posinf=0)
        # A level that was just missed gets another try, with an allowance for the miss.
        if attempt % 2 or reached[0, 0] >= here[0]:
            most = int(is_chosen.sum()) // 2
            unforeseen /= 4


def _best_moves(
    changes: np.ndarray, entries: np.ndarray, here: np.ndarray, most: int
) -> np.ndarray:
    """At most one for each entry. A level may be broken, at a high price."""
    count = len(entries)
    levels = len(here) - 1
    each_entry = sparse.coo_array((np.ones(count), (entries, np.arange(count))))
    rows = [[each_entry, None], [np.ones((1, count)), None], [changes[:, 1:].T, -np.eye(levels)]]
    limits = np.concatenate([np.ones(entries.max() + 1), [most], -here[1:]])
    prices = np.append(changes[:, 0], np.full(levels, _PRICE_OF_A_BREACH))
    solved = optimize.linprog(prices, sparse.block_array(rows), limits)
    shares = np.zeros(count) if solved.x is None else solved.x[:count].round(6)
    # A few entries are split between moves. Each takes the one that breaks the levels least.
    for entry in np.unique(entries[shares % 1 > 0]):
        options = np.flatnonzero((entries == entry) & (shares > 0))
        shares[options] = 0
        reached = here + shares @ changes + np.vstack([changes[options], 0 * here])
        best = np.lexsort([reached[:, 0], _breach(reached)])[0]
        shares[options[best : best + 1]] = 1
    return shares > 0


def _spreads(scores: np.ndarray) -> np.ndarray:
    """They free the scores from their units."""
    finite = scores[np.isfinite(scores).all(axis=1)]
    spreads = finite.std(axis=0) if len(finite) else np.zeros(scores.shape[1])
    return np.where(spreads > 0, spreads, 1)


def _breach(scores: np.ndarray) -> np.ndarray:
    return np.maximum(scores[:, 1:], 0).sum(axis=1)
