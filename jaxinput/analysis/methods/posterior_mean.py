"""A t interval for the mean over the posterior, on batch means (Biller and Corlu's Figure 3)."""

import math
from typing import ClassVar

import numpy as np

from jaxinput.analysis.experiment import Experiment, Tally
from jaxinput.analysis.intervals import t_interval
from jaxinput.analysis.methods.base import Estimand, Finding
from jaxinput.analysis.methods.even import EvenMethod, found
from jaxinput.analysis.moments import RunMoments
from jaxinput.notes import Note, info, warning

_LEAST_BATCHES = 20


class PosteriorMean(EvenMethod):
    estimand: ClassVar[Estimand] = Estimand.POSTERIOR_MEAN
    least_replications: ClassVar[int] = 1

    def find(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Finding:
        batches, length = _batch_means(moments.usable_means)
        said = f"is correlated from draw to draw, so its interval rests on batches of {length}"
        notes = [info("batch-means", said, length=length)] if length > 1 else []
        return found(moments, t_interval(batches, level), *notes)

    def notes(self, experiment: Experiment, tally: Tally) -> list[Note]:
        said = (
            "This interval is for the mean over the posterior, and shrinks to a point as draws "
            "are added. It does not say where the true value lies; the default method does."
        )
        return [warning("not-for-the-truth", said)]


def _batch_means(means: np.ndarray) -> tuple[RunMoments, int]:
    """Double the batches' length until neighbours look independent, and then once more."""

    def batches(length: int) -> np.ndarray:
        return means[: len(means) // length * length].reshape(-1, length).mean(axis=1)

    def is_correlated(values: np.ndarray) -> bool:
        gaps = values - values.mean()
        return gaps[1:] @ gaps[:-1] > 2 * (gaps @ gaps) / math.sqrt(len(gaps))

    length = 1
    longest = max(1, len(means) // _LEAST_BATCHES)
    while length < longest and is_correlated(batches(length)):
        length *= 2
    # A correlation too weak for the test would still narrow the interval.
    length = min(2 * length, longest) if length > 1 else 1
    pooled = RunMoments.of(batches(length)[None])._replace(mean=means.mean(keepdims=True))
    return pooled, length
