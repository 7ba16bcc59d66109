"""Whether a column is discrete does not depend on its unit."""

import numpy as np
import pytest

from jaxinput.inference.columns import recognise_kind


@pytest.mark.parametrize("unit", [0.1, 0.25, 1 / 60, 1, 60])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_counts_are_discrete_in_any_unit(unit, dtype):
    counts = np.random.default_rng(0).integers(20, 900, 100)
    values = (unit * counts).astype(dtype).astype(float)
    assert recognise_kind(values, in_any_unit=True) == "discrete"
    assert (recognise_kind(values, in_any_unit=False) == "discrete") == (unit == 1)


@pytest.mark.parametrize("rows", [2, 3, 4, 6, 100])
def test_measurements_lie_on_no_grid(rows):
    tables = np.random.default_rng(1).lognormal(size=(200, rows))
    assert {recognise_kind(values, in_any_unit=True) for values in tables} == {"continuous"}
