import jax
import numpy as np
from scipy import special, stats

from jaxinput.numerics.normal import exponential_from_score


def test_values_and_slopes_are_scipys_in_both_tails(precision):
    scores = np.concatenate([np.linspace(-8, 8, 1025), [9.9, 10.1, 34, 36, 1000]]).astype(precision)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(exponential_from_score)))(scores)
    exact = -special.log_ndtr(-scores.astype(float))
    tolerance = {"float32": 2e-5, "float64": 1e-12}[precision]
    np.testing.assert_allclose(values, exact, rtol=tolerance)
    hazard = np.exp(stats.norm.logpdf(scores.astype(float)) + exact)
    np.testing.assert_allclose(slopes, hazard, rtol=100 * tolerance)
