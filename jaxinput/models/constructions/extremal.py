"""Hill and Reilly's mixtures of independence and the most extreme joint distributions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError
from jaxinput.models.constructions.targets import (
    checked_target,
    pick,
    shortfall,
    with_independence,
)
from jaxinput.models.input_model import InputModel
from jaxinput.models.matching import correlated
from jaxinput.models.specification import Marginals
from jaxinput.notes import info
from jaxinput.numerics.arrays import Numbers, to_device
from jaxinput.numerics.grid_mixture import lightest_mixture

_MOST_INPUTS = 16


class Extremal(Dependence):
    """In each part, an input's score is its sign times a shared one, or its own if that is 0."""

    signs: Int[Array, "inputs parts"]
    probabilities: Float[Array, " parts"]

    @property
    def dimension(self) -> int:
        return self.signs.shape[-2]

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        (part_key, noise_key), rows = jax.random.split(key), horizon * replications
        signs = self.signs[:, pick(part_key, self.probabilities, rows)]
        noise = jax.random.normal(noise_key, (self.dimension + 1, rows))
        scores = jnp.where(signs == 0, noise[1:], signs * noise[0])
        return scores.reshape(self.dimension, horizon, replications)


def extremal_mixture(marginals: Marginals, matrix: Numbers, measure: str = "pearson") -> InputModel:
    """The model with these marginals and correlations, as a mixture of extremal distributions.

    In an extremal distribution each pair has its least or its greatest correlation. Of the
    mixtures that give the matrix, this is one that leaves the most probability to independence.
    ``measure`` is ``"pearson"`` or ``"spearman"``.

    >>> import jaxinput as ji
    >>> model = extremal_mixture([ji.marginals.Uniform()] * 2, [[1, 0.25], [0.25, 1]])
    >>> round(float(model.dependence.probabilities[0]), 3)
    0.75
    """
    free = InputModel(marginals)
    target, matcher, notes = checked_target(free, matrix, measure)
    if not (linked := correlated(target)).any():
        return free
    if linked.sum() > _MOST_INPUTS:
        raise InputError(
            f"A mixture of extremal distributions is limited to {_MOST_INPUTS} correlated inputs, "
            f"and there are {linked.sum():,}. Use norta."
        )
    among = np.ix_(linked, linked)
    least, greatest = (
        matcher.correlation(sign * np.outer(linked, linked))[among][..., None, None]
        for sign in (-1.0, 1.0)
    )
    # A limit of the attainable range, typed to five digits, may lie a little beyond it.
    wanted = np.clip(target[among], least[..., 0, 0], greatest[..., 0, 0])
    mixture = lightest_mixture(np.where(np.eye(2), greatest, least), wanted)
    if not mixture.is_enough:
        raise InputError(
            f"A mixture of extremal distributions {shortfall(mixture.reach)}. Move them towards 0, "
            "or use norta or a chessboard."
        )
    signs, probabilities = with_independence(2 * mixture.cells - 1, mixture.masses, linked, 0)
    notes.append(
        info(
            "extremal-mixture",
            f"{probabilities[0]:.1%} of rows have independent inputs. In the rest, each correlated "
            "input determines the others, so joint extremes are common.",
        )
    )
    dependence = Extremal(to_device(signs), to_device(probabilities))
    return InputModel(free.stack, dependence, names=free.names, notes=notes)
