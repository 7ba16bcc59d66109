"""The multivariate kernel estimate, shrunk so that smoothing adds no variance."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtr, ndtri

from jaxinput.dependence.elliptical import Gaussian
from jaxinput.errors import InputError
from jaxinput.marginals.empirical import kernel_knots
from jaxinput.models.constructions.joint import Implied, Joint
from jaxinput.models.input_model import InputModel
from jaxinput.models.measures import as_rows, column_labels
from jaxinput.notes import caution, info
from jaxinput.numerics.arrays import positive, to_device
from jaxinput.numerics.matrices import product
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import counted, default_names, quoted

_KNOTS = 1024
# The table covers whatever lies within this many kernel widths of a centre.
_COVER = 6
_NOTABLE_SHARE = 1e-3


class Kernel(Joint):
    """The dependence of one of the ``centres`` plus ``factor @ noise``."""

    centres: Float[Array, "inputs observations"]
    factor: Float[Array, "inputs inputs"]

    def values(self, key: PRNGKeyArray, rows: int) -> Array:
        centre_key, noise_key = jax.random.split(key)
        chosen = jax.random.randint(centre_key, (rows,), 0, self.centres.shape[1])
        noise = jax.random.normal(noise_key, (self.dimension, rows))
        return self.centres[:, chosen] + product(self.factor, noise)


@lenient
def kernel_estimate(observations: Any, bandwidth: float | None = None) -> InputModel:
    """Smooth some rows: a normal kernel on each, all shrunk to keep the mean and covariance.

    Rows with gaps are left out. Notes name the columns that can turn negative or stop being whole.
    ``model.marginals`` holds approximate tables, which do not affect the samples.

    Args:
        observations: A Table, a data frame, a dict of columns or a (rows, inputs) array.
        bandwidth: A kernel's standard deviations as a share of the data's, whose correlations it
            has too. Silverman's rule by default.

    Returns:
        One model, which carries no input uncertainty.

    Raises:
        InputError: If a value is infinite, or a column does not vary.

    Example:
        >>> model = ji.models.kernel_estimate({"a": [1, 2, 6], "b": [0, 3, 1]})
        >>> round(float(model.marginals["a"].variance()), 3)
        4.667
    """
    given = as_rows(observations)
    names = tuple(column_labels(observations)) or default_names(given.shape[1])
    if np.isinf(given).any():
        raise InputError("Some values are infinite. Drop the rows that hold them first.")
    values = given[~np.isnan(given).any(axis=1)]
    rows, inputs = values.shape
    constant = [name for name, column in zip(names, values.T, strict=True) if len(set(column)) < 2]
    if constant:
        raise InputError(
            f"A kernel estimate needs columns that vary in the rows with no gaps, and "
            f"{quoted(constant)} cannot. Leave out constants and columns that are mostly gaps."
        )
    silverman = (4 / ((inputs + 2) * rows)) ** (1 / (inputs + 4))
    share = silverman if bandwidth is None else float(positive("The bandwidth", bandwidth))
    shrink = 1 / np.hypot(1, share)
    spreads = values.std(axis=0)
    centres = shrink * ((values - values.mean(axis=0)) / spreads).T
    width = shrink * share
    factor = np.asarray(Gaussian.from_correlation(np.atleast_2d(np.corrcoef(values.T))).factor)
    tables = [_table(column, width) for column in centres]
    marginals = list(map(Implied.rescaled, tables, values.mean(axis=0), spreads))
    text = f"The kernels' bandwidth is {share:.3g} of each column's standard deviation."
    notes = [info("bandwidth", text)]
    if incomplete := len(given) - rows:
        text = f"Left out for having gaps: {counted(incomplete, 'row')}."
        notes.append(caution("incomplete-rows", text, rows=incomplete))
    zero = -values.mean(axis=0) / spreads
    crosses = ndtr((zero[:, None] - centres) / width).mean(axis=1) > _NOTABLE_SHARE
    turns_negative = crosses & (values >= 0).all(axis=0)
    remarks = {
        "Never negative in the data, but negative in some draws": turns_negative,
        "Whole numbers in the data, but not in the draws": ~(values % 1).any(axis=0),
    }
    for remark, holds in remarks.items():
        if holds.any():
            columns = quoted(np.array(names)[holds].tolist())
            notes.append(caution("unlike-the-data", f"{remark}: {columns}."))
    dependence = Kernel(Stack.of(tables), to_device(centres), to_device(width * factor))
    return InputModel(marginals, dependence, names=names, notes=notes)


def _table(centres: np.ndarray, width: float) -> Implied:
    """The marginal of normal kernels of this width on the centres."""
    knots = kernel_knots(np.sort(centres), _COVER * width, _KNOTS)
    # The centres have a mean of 0, so this is the smaller tail wherever one is small.
    sides = np.where(knots < 0, 1, -1)
    tails = [
        ndtr(side * (knot - centres) / width).mean()
        for knot, side in zip(knots, sides, strict=True)
    ]
    moments = [0, 1, (centres**3).mean(), (centres**4).mean() - 3 * centres.var() ** 2]
    return Implied.from_table(knots, sides * ndtri(tails), np.array(moments))
