"""Nonparametric marginal posteriors: Dirichlet weights on the observed values, and a prior's."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.open_ends import stretch_ends
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.discrete import Discrete
from jaxinput.marginals.histogram import Histogram
from jaxinput.marginals.strata import Classes
from jaxinput.marginals.wrappers import as_marginal
from jaxinput.numerics.arrays import Numbers, host_floats, to_device
from jaxinput.numerics.streams import gamma
from jaxinput.runtime.compiling import shared_size

# A Dirichlet process is drawn exactly on this many cells of equal prior probability.
_PRIOR_CELLS = 256
_POINTS_A_CELL = 64
# In a continuous column, a value repeated this many times as often as the average stays an atom.
_HEAP = 4
# An outer value that was seen so often leaves no doubt about where the column ends.
_OFTEN = 100
# Up to this size a column has room for every row, so that its ties do not decide its program.
_FEW_VALUES = 1024


@dataclass(frozen=True)
class Empirical:
    """Options for a marginal that follows the observed values, and assumes no family.

    A draw of a discrete column puts Dirichlet weights on the observed values. A continuous column
    also spreads each value's weight halfway to its neighbours, which keeps the weighted mean
    exactly. The least and greatest values reach as far outwards as inwards, but never across 0, nor
    above 1 for proportions. A value repeated four times as often as the average, such as the zeros
    of a demand, stays exact.

    Weights alone give no chance to anything past the observed range. So each draw also stretches
    the three outermost values at each end, by a lognormal factor with mean 1, whose log deviation
    falls from 0.83 with 30 rows to 0.5 with 100. That lets an interval for a tail probability reach
    the truth when the data hold no such event. With under 20 distinct values fewer are stretched,
    and with under 14 none. The interval for the mean of 10 values is then about Student's, and like
    Student's it covers too seldom if they are skewed.

    Args:
        support: For a discrete column, every possible value, seen or not.
        prior: With a support, its values' relative probabilities, which are equal by default. For a
            continuous column, a marginal or frozen SciPy distribution, which is the centre of a
            Dirichlet process on 256 cells of equal probability.
        weight: The number of rows that the prior is worth.
        open_ends: Whether to stretch the ends. A prior also turns that off.

    Example:
        >>> prior = ji.Empirical(support=range(11), weight=2)
        >>> posterior = ji.fit(jax.random.key(0), {"demand": [3, 0, 4, 1, 1, 2]}, prior)
        >>> bool(posterior.model.marginals["demand"].sf(4) > 0)
        True
    """

    support: Numbers | None = None
    prior: Any = None
    weight: float = 1.0
    open_ends: bool = True

    @property
    def kind(self) -> str | None:
        """The kind of column that these options imply, if any."""
        if self.support is not None:
            return "discrete"
        return None if self.prior is None else "continuous"


class BayesianBootstrap(MarginalPosterior):
    """Each value's mass is its rows' weights plus a gamma draw of its prior concentration."""

    values: Float[Array, " levels"]
    level: Int[Array, " rows"]
    """Each row's index into ``values``, and past the end where the cell is missing."""
    concentration: Float[Array, " levels"] | None
    discrete: bool = eqx.field(static=True)
    open_ends: bool = eqx.field(static=True, default=False)
    labels: tuple[str, ...] = eqx.field(static=True, default=())
    """Those of classes."""
    counts: Float[Array, " rows"] | None = None
    """Those of a frequency table's rows."""

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Marginal:
        return self.draw_for_rows(key, weights, False)

    def draw_for_rows(
        self, key: PRNGKeyArray, weights: RowWeights, gives_rows: Array | bool
    ) -> Marginal:
        prior = 0 if self.concentration is None else gamma(key, self.concentration)
        return self._distribution(self._totals(weights) + prior, self.open_ends, gives_rows)

    def estimate(self) -> Marginal:
        return self.reweighted(self._row_counts)

    def reweighted(self, weights: RowWeights) -> Marginal:
        prior = 0 if self.concentration is None else self.concentration
        return self._distribution(self._totals(weights) + prior, open_ends=False)

    @property
    def _row_counts(self) -> Array:
        return jnp.ones(self.level.shape) if self.counts is None else self.counts

    def _totals(self, weights: RowWeights) -> Array:
        return jax.ops.segment_sum(weights, self.level, len(self.values), mode="drop")

    def _distribution(self, masses: Array, open_ends: bool, held: Array | bool = False) -> Marginal:
        if self.labels:
            return Classes(self.values, masses, self.labels)
        if self.discrete:
            return Discrete(self.values, masses)
        counts = self._totals(self._row_counts)
        heaped = counts * (counts > 0).sum() >= _HEAP * counts.sum()
        values = self.values
        if open_ends:
            is_held = heaped | held | (counts >= _OFTEN)
            values = stretch_ends(values, masses, is_held, counts.sum())
        return Histogram.from_values(values, masses, exact=heaped)


def fit_empirical(
    name: str, column: np.ndarray, discrete: bool, options: Empirical
) -> BayesianBootstrap:
    observed = np.unique(column[~np.isnan(column)])
    atoms, probabilities = _prior_atoms(name, observed, options)
    values = np.union1d(observed, atoms)
    # Columns with about as many values share a shape, and so a compiled program.
    size = max(16, 1 << (len(values) - 1).bit_length())
    if not discrete:
        size = min(shared_size(len(column) + len(atoms)), max(size, _FEW_VALUES))
    concentration = None
    if len(atoms):
        weight = host_floats(f"The prior weight of {name!r}", options.weight)
        if weight.ndim or weight <= 0:
            raise InputError(f"The prior weight of {name!r} must be one positive number.")
        masses = np.bincount(np.searchsorted(values, atoms), weight * probabilities, size)
        concentration = to_device(masses)
    level = np.where(np.isnan(column), size, np.searchsorted(values, column)).astype(np.int32)
    padded = np.pad(values, (0, size - len(values)), mode="edge")
    is_open = bool(options.open_ends) and not discrete and concentration is None
    return BayesianBootstrap(to_device(padded), to_device(level), concentration, discrete, is_open)


def _prior_atoms(
    name: str, observed: np.ndarray, options: Empirical
) -> tuple[np.ndarray, np.ndarray]:
    """The values that the prior gives mass to, and their probabilities."""
    if options.support is not None:
        support = host_floats(f"The support of {name!r}", options.support).ravel()
        if len(outside := np.setdiff1d(observed, support)):
            raise InputError(
                f"Column {name!r} holds {outside[0]:g}, which is not in its stated support."
            )
        prior = np.ones(len(support)) if options.prior is None else options.prior
        prior = host_floats(f"With a support, the prior of {name!r}", prior)
        if prior.shape != support.shape or (prior < 0).any() or not prior.any():
            raise InputError(
                f"The prior of {name!r} needs a probability for each of its {len(support)} "
                "values, none of them negative."
            )
        return support, prior / prior.sum()
    if options.prior is None:
        return np.empty(0), np.empty(0)
    distribution = as_marginal(options.prior)
    if isinstance(distribution, Discrete):
        raise InputError(f"Give the discrete prior of {name!r} as a support and probabilities.")
    points = _PRIOR_CELLS * _POINTS_A_CELL
    quantiles = np.asarray(distribution.quantile((np.arange(points) + 0.5) / points), dtype=float)
    return quantiles.reshape(_PRIOR_CELLS, -1).mean(axis=1), np.full(_PRIOR_CELLS, 1 / _PRIOR_CELLS)
