"""Each input's share of the input uncertainty.

A share is the covariance of an input's contribution with the total, over the total's variance.
To measure contributions, walk from one draw to another, swapping in one marginal, or the
dependence, at a time, on common random numbers. The steps add up to the whole difference,
whatever the simulator, and no regression is needed.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxinput.dependence.blocks import Blocks
from jaxinput.inference.combining import Source
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.stack import choose
from jaxinput.uncertainty.experiment import Experiment, Models, Summary
from jaxinput.uncertainty.moments import Moments
from jaxinput.uncertainty.planning import host_generator

DEPENDENCE = "dependence"

_WALK_MODELS, _MOST_WALK_MODELS = 1200, 20_000
_LEAST_WALKS, _MOST_WALKS = 24, 250
_LEAST_COSTLY_WALKS = 8
_WANTED_ERROR = 0.02


class Shares(NamedTuple):
    values: dict[str, float]
    errors: dict[str, float]
    by_source: dict[str, float]


def no_shares() -> Shares:
    return Shares({}, {}, {})


class Walks(NamedTuple):
    """Walk i goes from draw ``low[i]`` to ``high[i]``, and swaps part j in at step ``turn[i, j]``.

    The parts are the marginals, and then each data set's dependence.
    """

    low: np.ndarray
    high: np.ndarray
    turn: np.ndarray

    @staticmethod
    def between(key: PRNGKeyArray, low: np.ndarray, high: np.ndarray, parts: int) -> "Walks":
        # Each walk swaps in its own order, which splits an interaction evenly between its parts.
        in_order = np.tile(np.arange(parts), (len(low), 1))
        return Walks(low, high, host_generator(key).permuted(in_order, axis=1))

    def stops(self, draws: Models, numbers: range) -> tuple[Models, np.ndarray]:
        """The models along these walks, and their streams of random numbers: one a walk."""
        each = self.turn.shape[1] + 1

        def models(indices: np.ndarray) -> InputModel:
            walk, taken = np.divmod(indices + numbers.start * each, each)
            from_high = self.turn[walk] < taken[:, None]
            return _swapped(draws(self.low[walk]), draws(self.high[walk]), from_high)

        return models, np.repeat(numbers, each)

    def covariances(self, at_stops: np.ndarray, means: np.ndarray) -> np.ndarray:
        """For the first walks, each part's step times the gap between the ends' ``means``.

        That gap was measured on other random numbers, so noise adds no bias.
        """
        steps = np.diff(at_stops.reshape(-1, self.turn.shape[1] + 1), axis=1)
        gaps = (means[self.high] - means[self.low])[: len(steps)]
        products = gaps[:, None] * np.take_along_axis(steps, self.turn[: len(steps)], axis=1)
        return products[np.isfinite(products).all(axis=1)]


def shares_from(covariances: np.ndarray, names: Sequence[str], sources: Sequence[Source]) -> Shares:
    """Shares that sum to 1, or are all 0 when the draws do not move the output."""
    dependence = DEPENDENCE
    while dependence in names:
        dependence += "_"
    labels, total, walks = [*names, dependence], covariances.sum(), len(covariances)
    terms = np.column_stack([covariances[:, : len(names)], covariances[:, len(names) :].sum(1)])
    shares, by_source = np.zeros(len(labels)), np.zeros(len(sources))
    errors = np.full(len(labels), np.nan if covariances.any() or not walks else 0.0)
    if total > 0:
        shares = terms.sum(axis=0) / total
        owners = np.arange(len(sources))
        owners = np.append(np.repeat(owners, [source.inputs for source in sources]), owners)
        by_source = np.bincount(owners, covariances.sum(axis=0)) / total
        # The jackknife, since a few walks can carry much of the total.
        rests = total - terms.sum(axis=1, keepdims=True)
        if walks > 1 and rests.all():
            errors = ((terms.sum(axis=0) - terms) / rests).std(axis=0) * np.sqrt(walks - 1)
    return Shares(
        dict(zip(labels, shares.tolist(), strict=True)),
        dict(zip(labels, errors.tolist(), strict=True)),
        dict(zip((source.name for source in sources), by_source.tolist(), strict=True)),
    )


def costly_walks(key: PRNGKeyArray, draws: int, parts: int, runs: int) -> Walks:
    """Walks of about half as many runs again. They ignore the outputs, so they serve them all."""
    count = int(np.clip(runs // (2 * (parts + 1)), _LEAST_COSTLY_WALKS, _MOST_WALKS))
    firsts = 2 * np.arange(min(count, draws // 2))
    return Walks.between(key, firsts, firsts + 1, parts)


def share_measurer(
    experiment: Experiment,
    key: PRNGKeyArray,
    draws: Models,
    names: Sequence[str],
    sources: Sequence[Source],
    replications: int,
    costly_runs: int | None,
) -> Callable[[str, np.ndarray], Shares]:
    """Gives an output's shares from its name and its mean under each draw.

    ``costly_runs`` is what the interval took, if runs are to be spared.
    """
    parts = len(names) + len(sources)
    each = paired_replications(experiment, replications)

    def run(walks: Walks, numbers: range) -> Summary:
        return experiment.run(key, *walks.stops(draws, numbers), range(each), "Measuring shares")

    @cache
    def shared(count: int) -> tuple[Walks, Summary]:
        walks = costly_walks(key, count, parts, (costly_runs or 0) // each)
        return walks, run(walks, range(len(walks.low)))

    def measure(output: str, means: np.ndarray) -> Shares:
        summarise = partial(shares_from, names=names, sources=sources)
        if costly_runs is not None:
            walks, found = shared(len(means))
            return summarise(walks.covariances(found[output].means, means))

        # Draws that lie far apart say most.
        ranked = np.argsort(means)[: np.isfinite(means).sum()]
        most, first = (_walks_within(n, parts, ranked) for n in (_MOST_WALK_MODELS, _WALK_MODELS))
        walks = Walks.between(key, ranked[:most], ranked[::-1][:most], parts)
        stops: list[Moments] = []
        numbers = range(first)
        while True:
            stops.append(run(walks, numbers)[output])
            shares = summarise(walks.covariances(np.concatenate([s.means for s in stops]), means))
            numbers = range(numbers.stop, min(2 * numbers.stop, most))
            if not numbers or max(shares.errors.values()) <= _WANTED_ERROR:
                return shares

    return measure


def paired_replications(experiment: Experiment, replications: int) -> int:
    """Common random numbers cancel most of the noise, so a fraction of the replications will do."""
    return replications if experiment.quantile else max(experiment.batch, replications // 4)


def _walks_within(models: int, parts: int, ranked: np.ndarray) -> int:
    return min(int(np.clip(models // (parts + 1), _LEAST_WALKS, _MOST_WALKS)), len(ranked) // 2)


@jax.jit
@jax.vmap
def _swapped(low: InputModel, high: InputModel, from_high: Bool[Array, " parts"]) -> InputModel:
    inputs = len(low.names)
    marginals = high.stack.where(from_high[:inputs], low.stack)
    if isinstance(low.dependence, Blocks) and isinstance(high.dependence, Blocks):
        blocks = map(choose, from_high[inputs:], high.dependence.parts, low.dependence.parts)
        return InputModel(marginals, Blocks(tuple(blocks)), names=low.names)
    dependence = choose(from_high[-1], high.dependence, low.dependence)
    return InputModel(marginals, dependence, names=low.names)
