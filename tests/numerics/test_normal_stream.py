import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxinput.numerics.streams import box_muller, fast_key, standard_normals, threefry

COUNT = 200_000


def test_the_hash_is_jaxs_threefry():
    words, counts = np.array([0xDEADBEEF, 7], np.uint32), np.arange(1000, dtype=np.uint32) * 99_991
    expected = threefry_2x32(jnp.asarray(words), jnp.stack([counts, 0 * counts + 1]))
    np.testing.assert_array_equal(jax.jit(threefry, static_argnums=2)(words, counts, 1), expected)


def test_the_transform_is_box_and_mullers_to_the_ends_of_its_range(precision):
    bits = np.finfo(precision).bits
    # A uniform value next to 1 has few digits of its logarithm, so radii near 0 are set apart.
    half, most, kind = 2 ** (bits - 1), 2**bits - 2 ** (bits - 3), f"uint{bits}"
    ends = np.array([0, 1, half - 1, half, most], kind)
    inner = np.random.default_rng(0).integers(most, size=(2, 1000), dtype=kind)
    one, other = np.hstack([np.reshape(np.meshgrid(ends, ends), (2, -1)), inner])
    radius = np.sqrt(-2 * np.log((one // 2 + 0.5) / half))
    angle = np.pi / 2 * (other.view(f"int{bits}") + 0.5) / half
    expected = radius * (np.where(one % 2, 1, -1) * np.cos(angle) + 1j * np.sin(angle))
    tolerance = 8 * np.finfo(precision).eps
    np.testing.assert_allclose(jax.jit(box_muller)(one, other), expected, rtol=tolerance)
    assert abs(jax.jit(box_muller)(~ends[:1], ends[:1])) < 1e-3


def test_values_are_independent_standard_normals(key, precision):
    """The two rows are the two halves of each pair."""
    values = np.asarray(standard_normals(fast_key(key), (2, COUNT)), dtype=float)
    for row in (*values, values.sum(axis=0) / np.sqrt(2)):
        assert stats.kstest(row, "norm").pvalue > 1e-3
    both = np.vstack([values, np.roll(values, 1, axis=1)])
    gaps = np.corrcoef(np.vstack([both, both**2])) - np.eye(8)
    assert np.abs(gaps).max() < 4 * np.sqrt(5 / COUNT)  # x with x² is the noisiest
    assert stats.binomtest(int((abs(values) > 3.5).sum()), values.size, 4.6526e-4).pvalue > 1e-3


def test_a_vector_of_keys_gives_each_keys_own_values(key, precision):
    keys = jax.random.split(fast_key(key), 4)
    together = standard_normals(keys, (3, 5))
    assert together.dtype == precision
    assert len(np.unique(together)) == 60
    mapped = jax.vmap(lambda own: standard_normals(own, (3, 5)), out_axes=-1)(keys)
    np.testing.assert_allclose(together, mapped, atol=1e-6)
