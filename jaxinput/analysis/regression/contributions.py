"""Each input's share of the input uncertainty, from a regression's slopes."""

from typing import NamedTuple

import numpy as np

from jaxinput.analysis.estimate import Shares, share_labels
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.intervals import rows_by_parts
from jaxinput.analysis.regression.regressors import ridge_on
from jaxinput.analysis.regression.ridge import Pieces, Slopes

_SAMPLES = 200


class Contributions(NamedTuple):
    experiment: Experiment
    covariances: np.ndarray
    """Of each column's contribution with the total, as (samples, inputs)."""
    missed: np.ndarray
    """Samples of the input variance that no column's summaries explain."""

    @staticmethod
    def of(
        experiment: Experiment,
        expected: Pieces,
        slopes: Slopes,
        missed: np.ndarray,
        generator: np.random.Generator,
    ) -> "Contributions":
        slopes = slopes[:_SAMPLES]
        centred = expected - expected.mean(axis=0)
        totals = np.tensordot(slopes, centred, ((1, 2), (1, 2)))
        # The draws are a sample too, so each set of slopes weights them afresh.
        totals *= generator.exponential(size=totals.shape)
        covariances = (slopes * np.tensordot(totals, centred, 1)).sum(axis=2) / len(centred)
        return Contributions(
            experiment, covariances * fitted_columns(experiment), missed[:_SAMPLES]
        )

    @staticmethod
    def of_means(
        experiment: Experiment,
        expected: Pieces,
        means: np.ndarray,
        noise: float,
        generator: np.random.Generator,
    ) -> "Contributions":
        """From draws that have all been run, whose ``means`` have errors of this variance."""
        is_known = np.isfinite(means)
        expected = np.nan_to_num(expected[is_known], posinf=0, neginf=0)
        fit = ridge_on(expected, np.zeros(len(expected)), expected).fit(means[is_known])
        slopes, variances = fit.draw(generator, _SAMPLES)
        return Contributions.of(
            experiment, expected, slopes, np.maximum(variances - noise, 0), generator
        )

    @property
    def rows(self) -> float:
        return rows_by_parts(self.experiment.sources, self.covariances.mean(axis=0))

    @property
    def share_missed(self) -> float:
        total = self.missed.mean() + self.covariances.sum(axis=1).mean()
        return float(self.missed.mean() / total) if total > 0 else 1.0

    def shares(self) -> Shares:
        """What is missed may be the dependence's, or the columns' in proportion to their own.

        Nothing tells which, so the samples take every split between the two, and errors show it.
        """
        sources = [s for s in self.experiment.sources if s.rows]
        terms = self.covariances.copy()
        for source in sources:
            # Row weights understate a variance by a factor that depends on the data set's own size.
            terms[:, source.positions] *= (source.rows + 1) / (source.rows - 1)
        if not (total := terms.sum(axis=1).mean()) > 0:
            return self.none()
        by_source = {s.name: float(terms[:, s.positions].sum(1).mean() / total) for s in sources}
        splits = np.linspace(0, 1, len(terms)) * self.experiment.runner.reordering.has_dependence
        by_column = np.maximum(terms.mean(axis=0), 0)
        terms = np.c_[
            terms + np.outer((1 - splits) * self.missed, by_column / by_column.sum()),
            splits * self.missed,
        ]
        means = terms.mean(axis=0)
        totals = terms.sum(axis=1, keepdims=True)
        errors = (terms / np.where(totals > 0, totals, np.inf)).std(axis=0)
        labels = share_labels(self.experiment.names)
        values, errors = (
            dict(zip(labels, x.tolist(), strict=True)) for x in (means / means.sum(), errors)
        )
        return Shares(values, errors, by_source)

    def none(self) -> Shares:
        """For an output that the draws do not move."""
        zeros = dict.fromkeys(share_labels(self.experiment.names), 0.0)
        return Shares(zeros, dict(zeros), {s.name: 0.0 for s in self.experiment.sources if s.rows})


def fitted_columns(experiment: Experiment) -> np.ndarray:
    """Which columns come from data, and not from a specified model."""
    positions = [at for source in experiment.sources if source.rows for at in source.positions]
    return np.isin(np.arange(len(experiment.names)), positions)
