import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxinput as ji
from jaxinput.numerics.log_concave import LogGamma
from jaxinput.numerics.special import log_complement_to_half, log_of_share

FAMILIES = [
    (ji.marginals.Gamma, stats.gamma, (1.3,)),
    (ji.marginals.Gamma, stats.gamma, (0.3,)),
    (ji.marginals.Beta, stats.beta, (2.0, 5.0)),
    (ji.marginals.Student, stats.t, (4.0,)),
]


def test_logarithms_are_numpys_to_a_few_roundings(precision):
    form = np.finfo(precision)
    shares = np.append(np.geomspace(form.tiny, 1, 2000), np.linspace(0.25, 1, 2000))
    shares = shares.astype(precision)
    exact = np.log(shares.astype(float))
    # At 1 itself, where the logarithm is 0, the error can only be absolute.
    errors = abs(jax.jit(log_of_share)(shares) - exact) / np.where(shares < 1, -exact, 1)
    assert errors.max() < 8 * form.eps
    small = shares[(shares > 1e-30) & (shares <= 0.5)]
    exact = np.log1p(-small.astype(float))
    np.testing.assert_allclose(jax.jit(log_complement_to_half)(small), exact, rtol=8 * form.eps)


@pytest.mark.parametrize(("ours", "scipys", "shapes"), FAMILIES)
def test_many_quantiles_at_once_are_scipys_within_and_beyond_the_polynomials_reach(
    precision, ours, scipys, shapes
):
    quantiles = jax.jit(lambda own, scores: own.from_score(scores))
    for reach in (5.9, 7):
        scores = np.linspace(-reach, reach, 4096).astype(precision)
        tails = special.ndtr(-abs(scores.astype(float)))
        exact = np.where(scores < 0, scipys.ppf(tails, *shapes), scipys.isf(tails, *shapes))
        tolerance = {"float32": 1e-4, "float64": 1e-7}[precision]
        found = quantiles(ours(*shapes), scores)
        # Student's quantiles pass through 0, and a small shape's underflow.
        floor = tolerance if exact[0] < 0 else np.finfo(precision).tiny
        np.testing.assert_allclose(found, exact, rtol=tolerance, atol=floor)


def test_polynomials_serve_a_common_shape_and_give_way_where_they_would_miss():
    is_close = jax.jit(lambda shape: LogGamma(shape).quantiles()._polynomials()[1])
    assert is_close(1.3) and not is_close(0.01)
