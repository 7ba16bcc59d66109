"""Control variates: take out of each run what its inputs' departure from their draw explains."""

from typing import NamedTuple

import numpy as np

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.regression.regressors import ridge_on
from jaxinput.dependence.choice import OBSERVED
from jaxinput.simulation.runners.base import Record

_LEAST_DRAWS = 40


class Controls(NamedTuple):
    """A draw's slopes come from other draws' runs, so they cannot explain its own part away."""

    expected: np.ndarray
    folds: np.ndarray
    slopes: dict[str, np.ndarray]
    """By output, as (folds, inputs, pieces)."""
    gains: dict[str, np.ndarray]
    """By output, a factor on the slopes for each model. A queue's steepen as it nears capacity."""

    @staticmethod
    def fit(experiment: Experiment, record: Record) -> "Controls | None":
        """From a record of every model. Each candidate has slopes of its own."""
        if experiment.draws < _LEAST_DRAWS:
            return None
        expected = experiment.expected()
        width = experiment.models_a_draw
        folds = np.arange(len(expected)) % (2 * width)
        controls = Controls(expected, folds, {}, {})
        surprises = controls._surprises(record)
        is_usable = np.isfinite(surprises).all(axis=(0, 1)) & _is_complete(experiment)[:, None]
        is_usable = is_usable & ~_is_of_days(experiment, folds % width)[..., None]
        known = np.where(is_usable, expected, 0)
        surprises = np.where(is_usable[:, None], surprises, 0)
        pieces = known + surprises.mean(axis=1)
        others = (folds + width) % (2 * width)
        taught = [others == fold for fold in range(2 * width)]
        ridges = [ridge_on(pieces[at], np.zeros(at.sum()), known) for at in taught]
        for name, runs in record.outputs.items():
            if not (is_finite := np.isfinite(runs)).any():
                continue
            runs = np.where(is_finite, runs, runs[is_finite].mean(dtype=float))
            means = runs.mean(axis=1, dtype=float)
            slopes = np.stack(
                [r.fit(means[at]).slopes for r, at in zip(ridges, taught, strict=True)]
            )
            levels = (slopes[folds] * (known - known.mean(axis=0))).sum(axis=(1, 2))
            explained = np.einsum("mrik,mik->mr", surprises, slopes[folds])
            gains = 0 * levels
            for candidate in range(width):
                at = record.candidates == candidate
                gains[at] = _gains(runs[at], levels[at], explained[at])
            controls.slopes[name] = slopes
            controls.gains[name] = gains
        return controls

    def applied(self, record: Record) -> Record:
        surprises = np.nan_to_num(self._surprises(record))
        at = record.streams
        controlled = dict(record.outputs)
        for name, slopes in self.slopes.items():
            by_model = slopes[self.folds[at]] * self.gains[name][at, None, None]
            controlled[name] = controlled[name] - np.einsum("mrik,mik->mr", surprises, by_model)
        return record._replace(controlled=controlled)

    def _surprises(self, record: Record) -> np.ndarray:
        assert record.summaries is not None
        sums, counts = record.summaries
        with np.errstate(invalid="ignore"):
            return sums[:, :, -1] / counts[:, :, -1, :, None] - self.expected[record.streams, None]


def _is_complete(experiment: Experiment) -> np.ndarray:
    """On the clock, or in rows that had gaps, a column does not quite follow its marginal."""
    is_complete = ~np.isin(range(len(experiment.names)), experiment.runner.reordering.on_clock)
    for source in experiment.sources:
        for position, cells in zip(source.positions, source.observed, strict=False):
            is_complete[position] &= cells == source.rows
    return is_complete


def _is_of_days(experiment: Experiment, candidates: np.ndarray) -> np.ndarray:
    """By model and column. A run meets only some hours and weekdays of the observed days."""
    on_clock = set(experiment.runner.reordering.on_clock) if experiment.candidates.days else set()
    positions = [at for s in experiment.sources if on_clock & {*s.positions} for at in s.positions]
    return np.outer(candidates == OBSERVED, np.isin(range(len(experiment.names)), positions))


def _gains(runs: np.ndarray, levels: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """By least squares, as a line in the rank of a draw's level."""
    ranks = np.argsort(np.argsort(levels)) / len(levels) - 0.5
    lines = np.stack(np.broadcast_arrays(1.0, levels, ranks), axis=1)
    terms = np.broadcast_arrays(explained, explained * ranks[:, None], *lines.T[..., None])
    terms = np.stack(terms, axis=2).reshape(runs.size, -1)
    sizes = np.where((sizes := np.linalg.norm(terms, axis=0)) > 0, sizes, np.inf)
    middle, slope, *_ = np.linalg.lstsq(terms / sizes, runs.ravel() - runs.mean())[0] / sizes
    return np.maximum(middle + slope * ranks, 0)
