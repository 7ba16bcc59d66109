import jax
import numpy as np
import pytest

from jaxinput.numerics.interpolation import find_cell, interpolate


@pytest.mark.parametrize("cells", [1, 2, 8, 37])
def test_find_cell_equals_searchsorted(cells):
    starts = np.sort(np.random.default_rng(0).integers(0, 20, cells)).astype(np.float32)
    x = np.arange(-1, 21, 0.5, dtype=np.float32)
    expected = np.maximum(np.searchsorted(starts, x) - 1, 0)
    np.testing.assert_array_equal(jax.jit(find_cell)(starts, x), expected)


def test_interpolate_equals_numpys_with_repeated_knots():
    knots, values = np.array([0, 0, 1, 3, 3, 4.0]), np.array([1, 1, 2, 2, 5, 9.0])
    x = np.linspace(-1, 5, 50)
    found = jax.jit(interpolate)(x, knots, values)
    np.testing.assert_allclose(found, np.interp(x, knots, values), rtol=1e-6)
