"""Cooke's vine of conditional rank correlations, with elliptical or minimum-information pairs."""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtri

from jaxinput.dependence.base import Dependence
from jaxinput.dependence.vine_structure import VineWiring, edge_correlations, named_structure
from jaxinput.errors import InputError, check_choice
from jaxinput.models.input_model import InputModel
from jaxinput.models.matching import checked_target
from jaxinput.models.specification import Marginals
from jaxinput.notes import Note, caution, info
from jaxinput.numerics.arrays import Numbers, as_floats, is_traced, to_device
from jaxinput.numerics.interpolation import take
from jaxinput.numerics.normal import normal_cdf, score_between
from jaxinput.numerics.streams import open_uniform
from jaxinput.runtime.jax_modes import lenient

_HALVINGS = 6
_CELLS = 2**_HALVINGS
_MIDDLES = (np.arange(_CELLS) + 0.5) / _CELLS - 0.5
_GREATEST_CORRELATION = 0.999

_MOST_MATCHED_INPUTS = 10
_LOG_POINTS = 16
# The miss at which a search stops, and the one beyond which a target is out of reach.
_SETTLED_MISS = 1e-4
_GREATEST_MISS = 2e-4
_MOST_STEPS = 12


class RankVine(Dependence):
    """Pairs are elliptical, with the correlation ``strengths``, unless they have ``weights``.

    A minimum-information pair is level on each cell of a grid. At middles u and v its mass is
    w(u) w(v) exp(θuv), for the strength θ, with a factor of w moved into the exponent.
    """

    wiring: VineWiring
    strengths: Float[Array, " edges"]
    weights: Float[Array, "edges cells"] | None

    @property
    def dimension(self) -> int:
        return self.wiring.deepest.shape[-1]

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        uniforms = open_uniform(key, (self.dimension, horizon * replications))
        return self._from_uniforms(uniforms).reshape(self.dimension, horizon, replications)

    def from_noise(self, noise: Array) -> Array:
        return self._from_uniforms(normal_cdf(noise))

    def _from_uniforms(self, uniforms: Array) -> Array:
        step = _elliptical_step if self.weights is None else _information_step
        linked = self.wiring.backwards(step, uniforms, (self.strengths, self.weights))
        margin = jnp.finfo(linked.dtype).epsneg
        return score_between(jnp.maximum(linked, margin), jnp.maximum(1 - linked, margin))


@lenient
def rank_vine(
    marginals: Marginals,
    correlations: Mapping[Any, float] | Numbers,
    pairs: str = "minimum-information",
    *,
    vine: str | Iterable[Any] | None = None,
) -> InputModel:
    """Build a model from conditional rank correlations on the edges of a regular vine.

    Any correlations strictly between −1 and 1 go together, so nothing needs repair. A
    minimum-information pair lies on a grid of 64 × 64, and reaches ±0.999.

    Given a matrix of plain rank correlations instead, for up to 10 inputs, it finds the conditional
    ones tree by tree, on 65,536 Sobol points. A note gives the greatest miss on fresh points.
    Elliptical pairs reach some matrices that ``norta`` and minimum-information pairs do not.

    Args:
        marginals: A list, or a dict by name, of marginals or frozen SciPy distributions.
        correlations: Spearman's, by edge: ``(first, second)`` or ``(first, second, given)``, with
            names or positions. Trees that are left off the end are conditionally independent. Or
            Spearman's matrix, in the marginals' order.
        pairs: ``"minimum-information"``, the copula nearest to independence with that correlation,
            or ``"elliptical"``, which keeps each pair within an ellipse, even at 0.
        vine: For a matrix: ``"c"`` (the default) or ``"d"``, in its order, or a list of all edges.

    Returns:
        The model, which takes the sampling designs of ``InputModel.sample``.

    Raises:
        InputError: If the edges are not a vine's, or the earlier trees put a correlation out of
            reach. The message then gives its range.

    Example:
        >>> edges = {("a", "b"): 0.7, ("b", "c"): 0.4, ("a", "c", ("b",)): -0.3}
        >>> ji.models.rank_vine(dict.fromkeys("abc", ji.marginals.Uniform()), edges).names
        ('a', 'b', 'c')
    """
    check_choice("kind of pair", pairs, ("minimum-information", "elliptical"))
    independent = InputModel(marginals)
    notes: list[Note] = []
    if not isinstance(correlations, Mapping):
        edges = "c" if vine is None else vine
        dependence, note = _matched_vine(correlations, edges, independent.names, pairs)
        notes.append(note)
    elif vine is not None:
        raise InputError("vine goes with a matrix. A dict's keys are already the vine's edges.")
    else:
        dependence = _linked_by(pairs, *edge_correlations(correlations, independent.names))
    if any(group._has_atoms for group in independent.stack.groups):
        text = (
            "The correlations are the copula's. Where an input has ties, its values' will differ."
        )
        notes.append(caution("ties-change-correlations", text))
    return InputModel(independent.stack, dependence, names=independent.names, notes=notes)


def _linked_by(pairs: str, wiring: VineWiring, correlations: np.ndarray) -> RankVine:
    if pairs == "elliptical":
        return RankVine(wiring, to_device(correlations), None)
    if np.abs(correlations).max() > _GREATEST_CORRELATION:
        raise InputError(
            f"Minimum-information pairs reach correlations of ±{_GREATEST_CORRELATION}. Use "
            "elliptical pairs."
        )
    strengths, weights = zip(*map(_least_informative, correlations), strict=True)
    return RankVine(wiring, to_device(strengths), to_device(weights))


def _elliptical_step(setting: Any, conditional: Array, second: Array) -> tuple[Array, Array]:
    """A point that is uniform on a sphere has two coordinates with this copula, once sheared."""
    slope = setting[0]
    x = 2 * second - 1
    cosine = jnp.sqrt((1 - slope) * (1 + slope))
    angle = jnp.pi * (conditional - 0.5)
    radius = 2 * jnp.sqrt(second * (1 - second))
    across = radius * jnp.sin(angle)
    depth = radius * jnp.abs(jnp.cos(angle))
    first = jnp.clip((slope * x + cosine * across + 1) / 2, 0, 1)
    return first, 0.5 + jnp.arctan2(cosine * x - slope * across, depth) / jnp.pi


def _information_step(setting: Any, conditional: Array, second: Array) -> tuple[Array, Array]:
    strength, weights = setting
    masses = _kernel(jnp, strength, as_floats(_MIDDLES)) * weights
    masses /= masses.sum(axis=1, keepdims=True)
    starts = (jnp.cumsum(masses, axis=1) - masses).ravel()
    masses = masses.ravel()
    row = jnp.clip((second * _CELLS).astype(jnp.int32), 0, _CELLS - 1)

    def narrow(step: Array, at: Array) -> Array:
        probe = at + (_CELLS >> (step + 1)).astype(jnp.int32)
        return jnp.where(take(starts, probe) < conditional, probe, at)

    at = jax.lax.fori_loop(0, _HALVINGS, narrow, row * _CELLS)
    within = (conditional - take(starts, at)) / jnp.maximum(take(masses, at), 1e-30)
    first = (at % _CELLS + jnp.clip(within, 0, 1)) / _CELLS
    mirrored = at % _CELLS * _CELLS + row
    return first, take(starts, mirrored) + take(masses, mirrored) * (second * _CELLS - row)


def _kernel(xp: Any, strength: Any, middles: Any) -> Any:
    return xp.exp(-xp.abs(strength) * (middles[:, None] - xp.sign(strength) * middles) ** 2 / 2)


@lru_cache(maxsize=1024)
def _least_informative(correlation: float) -> tuple[float, np.ndarray]:
    """The strength that gives a correlation, and Sinkhorn's weights, which even the margins."""
    from scipy.optimize import brentq

    def balanced(strength: float) -> tuple[np.ndarray, float]:
        kernel = _kernel(np, strength, _MIDDLES)
        weights = np.ones(_CELLS)
        for _ in range(50):
            weights = np.sqrt(weights / (kernel @ weights))
        return weights, 12 * (weights * _MIDDLES) @ kernel @ (weights * _MIDDLES) / _CELLS

    if abs(correlation) < 1e-9:
        return 0.0, np.ones(_CELLS)
    level: Any = brentq(lambda level: balanced(np.exp(level))[1] - abs(correlation), -20, 10)
    return np.copysign(np.exp(level), correlation), balanced(np.exp(level))[0]


def _matched_vine(
    matrix: Numbers, vine: str | Iterable[Any], names: tuple[str, ...], pairs: str
) -> tuple[RankVine, Note]:
    """The vine that has a matrix of plain rank correlations, and a note on its error.

    A pair's correlation rises with that of its own edge, and otherwise depends only on earlier
    trees. So the trees are matched in turn, all edges of one at once, on fixed Sobol points.
    """
    target = _checked_vine_target(matrix, names)
    limit = 1 if pairs == "elliptical" else _GREATEST_CORRELATION
    structure = named_structure(vine, names)
    if len(structure.edges) < len(names) * (len(names) - 1) // 2:
        raise InputError("To match a matrix, a vine needs all its trees: an edge for every pair.")
    wiring = VineWiring.of(structure)
    noise = _sobol_noise(len(names), seed=0)
    first, second, trees = np.array([(*edge[:2], len(edge.given)) for edge in structure.edges]).T
    wanted = target[first, second]
    by_edge = np.where(trees == 0, wanted, 0)
    for tree in range(1, len(names) - 1):
        edges = np.flatnonzero(trees == tree)

        def misses(tried: np.ndarray, edges: np.ndarray = edges) -> np.ndarray:
            by_edge[edges] = tried
            reached = _spearman(_linked_by(pairs, wiring, by_edge), noise)
            return (reached[first, second] - wanted)[edges]

        ends = np.outer([-limit, limit], np.ones(len(edges)))
        under, over = heights = np.array([misses(end) for end in ends])
        if (short := np.maximum(under, -over)).max() > _GREATEST_MISS:
            at = edges[worst := short.argmax()]
            low, high = wanted[at] + heights[:, worst]
            raise InputError(
                f"Given the earlier trees, this vine can give {names[second[at]]!r} and "
                f"{names[first[at]]!r} a rank correlation from {low:.3f} to {high:.3f}, and not "
                f"{wanted[at]:g}. Try another vine or kind of pair, or a chessboard."
            )
        by_edge[edges] = _false_position(misses, ends, heights)
    dependence = _linked_by(pairs, wiring, by_edge)
    error = np.abs(_spearman(dependence, _sobol_noise(len(names), seed=1)) - target).max()
    return dependence, info(
        "vine-matched",
        f"The vine was matched numerically. On {2**_LOG_POINTS:,} fresh Sobol points, its rank "
        f"correlations miss those asked for by up to {error:.1g}.",
        error=error,
    )


def _checked_vine_target(matrix: Numbers, names: tuple[str, ...]) -> np.ndarray:
    if is_traced(matrix):
        raise InputError("A vine is matched on the host, not under jit, vmap or grad.")
    if np.ndim(np.array(matrix, dtype=object)) != 2:
        raise InputError("Give a dict of correlations by edge, or a matrix of rank correlations.")
    target = checked_target(matrix, names)
    if len(names) > _MOST_MATCHED_INPUTS:
        raise InputError(
            f"A vine is matched for up to {_MOST_MATCHED_INPUTS} inputs, and there are "
            f'{len(names):,}. Use norta with the measure "spearman".'
        )
    if np.linalg.eigvalsh(target)[0] < 1e-10:
        raise InputError(
            "A vine needs a positive definite matrix. Move its largest entries towards 0, or let "
            "norta repair it."
        )
    return target


def _false_position(
    misses: Callable[[np.ndarray], np.ndarray], ends: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """Anderson and Björck's false position, on many brackets at once."""
    kept, tried = ends
    kept_miss, miss = heights
    # A target that is a shade beyond an end gets that end.
    kept_miss = np.minimum(kept_miss, -1e-9)
    miss = np.maximum(miss, 1e-9)
    for _ in range(_MOST_STEPS):
        if not (moving := np.abs(miss) >= _SETTLED_MISS).any():
            break
        with np.errstate(all="ignore"):
            secant = tried + (kept - tried) * miss / (miss - kept_miss)
            following = np.where(moving, np.clip(secant, *ends), tried)
            new_miss = np.where(moving, misses(following), miss)
            damping = 1 - new_miss / miss
            crossed = new_miss * miss < 0
        kept = np.where(crossed, tried, kept)
        kept_miss = np.where(crossed, miss, kept_miss * np.where(damping > 0, damping, 0.5))
        tried = following
        miss = new_miss
    return tried


def _sobol_noise(inputs: int, seed: int) -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(inputs, seed=seed).random_base2(_LOG_POINTS)  # pyright: ignore
    return to_device(ndtri(points.T + 2.0**-31))


def _spearman(dependence: Dependence, noise: Array) -> np.ndarray:
    return np.corrcoef(np.asarray(_uniforms(dependence, noise), dtype=float))


@jax.jit
def _uniforms(dependence: Dependence, noise: Array) -> Array:
    return normal_cdf(dependence.from_noise(noise))
