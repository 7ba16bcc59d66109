"""Draws of a Student copula, from the weighted likelihood of the ranks.

Its ``heaviness``, 1 over the degrees of freedom, runs from 0 for a Gaussian copula to ½. The
likelihood is found at a few such values, each with its own matrix, and interpolated between them.
"""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from jaxinput.dependence.elliptical import Gaussian, StudentCopula
from jaxinput.inference.methods.vine_pairs import HEAVIEST, through_ranks
from jaxinput.inference.ranks import FreeColumns
from jaxinput.numerics.arrays import AnyArray, as_floats, to_device
from jaxinput.numerics.matrices import correlation_factor, product, solve_lower
from jaxinput.numerics.student import MOST_DEGREES, student_from_score, student_log_density

_NODES = chebyshev.chebpts2(9)
_PLACES = np.linspace(-1, 1, 501)
_BETWEEN = chebyshev.chebvander(_PLACES, 8) @ np.linalg.inv(chebyshev.chebvander(_NODES, 8))
_NODE_DEGREES, _DEGREES = (
    1 / np.maximum((places + 1) / 2 * HEAVIEST, 1 / MOST_DEGREES) for places in (_NODES, _PLACES)
)
# Each step takes off at least half of the matrix's error, and more with more inputs.
_STEPS = 4
_NEARLY_NORMAL = 50


class StudentDraws(eqx.Module):
    """A fitted Student copula. All but ``centre`` and ``embedding`` hold the free columns only."""

    centre: StudentCopula
    start: Float[Array, "free free"]
    """The Gaussian copula's matrix, which counts as one more row."""
    embedding: Float[Array, "inputs free"]
    ranks: Int[Array, "completions free rows"]
    gains: Float[Array, "completions nodes rows"]
    """Pseudo-values of the log likelihood, less 1 a parameter."""

    def gain(self, completion: AnyArray, shares: AnyArray) -> AnyArray:
        return _profile(product(self.gains[completion], shares)).max(axis=0)

    def draw(self, completion: Array, shares: Float[Array, " rows"]) -> StudentCopula:
        degrees = as_floats(_DEGREES)[_profile(product(self.gains[completion], shares)).argmax()]
        weights = shares * len(shares)

        def reranked(ranks: Array) -> Array:
            below = jnp.cumsum(jnp.zeros_like(weights).at[ranks].set(weights))[ranks]
            share = (below + (1 - weights) / 2) / (len(shares) + 1)
            return ndtri(jnp.minimum(share, 1 - 0.5 / (len(shares) + 1)))

        values = student_from_score(jax.vmap(reranked)(self.ranks[completion]), degrees)

        def improve(_: Array, matrix: Array) -> Array:
            squares = (solve_lower(correlation_factor(matrix), values) ** 2).sum(axis=0)
            return _scatter(values, weights / (1 + squares / degrees), self.start)

        matrix = jax.lax.fori_loop(0, _STEPS, improve, self.start)
        matrix = product(product(self.embedding, matrix), self.embedding.T)
        return StudentCopula(Gaussian(correlation_factor(matrix)), degrees)

    def settled(self) -> "StudentDraws":
        """The same draws, with the degrees of freedom held at the estimate."""
        mean = self.gains.mean(axis=(0, -1), keepdims=True)
        return replace(self, gains=jnp.broadcast_to(mean, self.gains.shape))

    def in_words(self, names: Sequence[str]) -> str:
        degrees = float(self.centre.degrees)
        if degrees > _NEARLY_NORMAL:
            freedom = f"over {_NEARLY_NORMAL} degrees of freedom, nearly Gaussian"
        else:
            freedom = f"{degrees:.1f} degrees of freedom, which has tail dependence"
        return f"a Student copula with {freedom}"

    def content(self, names: Sequence[str]) -> dict[str, float]:
        return {"degrees": float(self.centre.degrees)}


def student_gain(scores: np.ndarray, start: np.ndarray) -> float:
    """What the Student copula should add to the Gaussian's log density of as many new rows."""
    profile = _profile(np.array([_fit(scores, n, start)[0].sum() for n in _NODE_DEGREES]))
    return profile.max() - profile[0] - 1


def fit_student(completions: np.ndarray, start: np.ndarray, free: FreeColumns) -> StudentDraws:
    """Fit to normal scores of shape (completions, free columns, rows). Arrays stay on the host."""
    _, inputs, rows = completions.shape

    def gains(scores: np.ndarray, degrees: float) -> np.ndarray:
        log_densities, matrix, values = _fit(scores, degrees, start)
        solved = np.linalg.solve(matrix, values)
        slopes = (degrees + 1) * values / (degrees + values**2)
        slopes -= (degrees + inputs) * solved / (degrees + (values * solved).sum(axis=0))
        slopes *= np.exp(-(scores**2) / 2 - student_log_density(values**2, np.float64(degrees)))
        effects = log_densities + through_ranks(scores, slopes).sum(axis=0)
        return rows * effects - inputs * (inputs - 1) / 2 - 1

    node_gains = np.array([[gains(scores, n) for n in _NODE_DEGREES] for scores in completions])
    degrees = float(_DEGREES[_profile(node_gains.mean(axis=(0, -1))).argmax()])
    matrix = np.mean([_fit(scores, degrees, start)[1] for scores in completions], axis=0)
    matrix = free.embedding @ matrix @ free.embedding.T + np.diag(free.signs == 0)
    centre = StudentCopula(Gaussian.from_correlation(matrix), to_device(degrees))
    ranks = np.argsort(np.argsort(completions)).astype(np.int32)
    return StudentDraws(centre, start, free.embedding.astype(float), ranks, node_gains)  # pyright: ignore[reportArgumentType]


def _profile(at_nodes: AnyArray) -> AnyArray:
    # Differences keep their digits in float32.
    return product(_BETWEEN.astype(at_nodes.dtype), at_nodes - at_nodes[0]) + at_nodes[0]


def _scatter(values: AnyArray, weights: AnyArray, start: AnyArray) -> AnyArray:
    """One step of EM, in which far rows weigh less."""
    xp = values.__array_namespace__()
    scatter = product(values * (weights / weights.mean()), values.T) + start
    scale = xp.sqrt(xp.diagonal(scatter))
    return scatter / scale / scale[:, None]


def _fit(scores: np.ndarray, degrees: float, start: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's log density, the matrix, and the scores as values of Student's t."""
    count = np.float64(degrees)
    values = student_from_score(scores, count)
    matrix = start

    def squares(matrix: np.ndarray) -> np.ndarray:
        return ((np.linalg.inv(matrix) @ values) * values).sum(axis=0)

    for _ in range(_STEPS):
        matrix = _scatter(values, 1 / (1 + squares(matrix) / degrees), start)
    together = student_log_density(squares(matrix), count, len(scores))
    alone = student_log_density(values**2, count).sum(axis=0)
    return together - alone - np.linalg.slogdet(matrix)[1] / 2, matrix, values
