"""The smooth form of the rank likelihood, against scores that are drawn and then sorted out."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxinput.inference.methods import factor_nuts as rank_likelihood
from jaxinput.inference.methods.factor_nuts import order_of

MEANS, SPREAD = np.array([[-0.9, 0.4, 0.1, 0.3, 1.0, -2.0]]), np.array([[0.7]])
DRAWS = 40_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "chance_if_alike"), [([0, 0, 1, 2, 2, 6], 4 / 120), ([0, 6, 1, 3, 2, 6], 1 / 24)]
)
def test_integrating_over_the_cuts_gives_the_chance_of_the_order(
    levels, chance_if_alike, key, precision
):
    generator, levels = np.random.default_rng(0), np.array(levels)
    scores = MEANS + SPREAD * generator.normal(size=(10 * DRAWS, 6))
    earlier, later = np.nonzero((levels[:, None] < levels) & (levels < 6))
    in_order = (scores[:, earlier] < scores[:, later]).all(axis=1)

    order = order_of(levels[None])
    shapes = np.asarray(order.shapes)
    spacings = np.log(generator.gamma(shapes, size=(DRAWS, *shapes.shape)) / shapes) * shapes**0.5

    def weighted_draw(key, spacings):
        given = order, spacings, MEANS, SPREAD
        ratio = rank_likelihood.log_likelihood_ratio(*given)
        return ratio, rank_likelihood.drawn_scores(key, *given)[0]

    ratios, drawn = jax.jit(jax.vmap(weighted_draw))(jax.random.split(key, DRAWS), spacings)
    chances, drawn = chance_if_alike * np.exp(np.asarray(ratios, float)), np.asarray(drawn)
    assert (drawn[:, earlier] <= drawn[:, later]).all()
    for ours, theirs in [(chances, in_order), (chances * drawn.T, in_order * scores.T)]:
        error = np.sqrt(ours.var(axis=-1) / DRAWS + theirs.var(axis=-1) / len(scores))
        assert (abs(ours.mean(axis=-1) - theirs.mean(axis=-1)) < 4 * error).all()


def test_the_gradient_is_that_of_the_density(float64):
    order = order_of(np.array([[0, 0, 1, 2, 2, 6], [1, 0, 0, 0, 0, 0]]))
    spacings = np.random.default_rng(1).normal(size=order.shapes.shape)
    density = jax.jit(lambda *given: rank_likelihood.log_likelihood_ratio(order, *given))
    check_grads(density, (spacings, np.tile(MEANS, (2, 1)), np.full((2, 1), 0.7)), 1, ["rev"])
