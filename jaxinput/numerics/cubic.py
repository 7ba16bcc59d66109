"""Piecewise cubics on an even grid of normal scores: a quantile with no Φ and no search."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.numerics.lookup import find_cell, take

# Tables run this far each way, which leaves out a probability of 1e-19.
REACH = 9

Nodes = Float[Array, " nodes"]

# Rows: the cubics on [0, 1] that carry the start, the rise and the two slopes.
_CUBICS = np.array([[1, 0, 0, 0], [0, 0, 3, -2], [0, 1, -2, 1], [0, 0, -1, 1]])
# Rows: the quintics on [0, 1] that carry the rise, the two slopes and the two curvatures.
_QUINTICS = np.array(
    [
        [0, 0, 0, 10, -15, 6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 0.5, -1, 0.5],
    ]
)


def score_grid(nodes_a_unit: int) -> np.ndarray:
    return np.linspace(-REACH, REACH, 2 * REACH * nodes_a_unit + 1)


def subdivide(values: Nodes, slopes: Nodes, curvatures: Nodes, parts: int) -> tuple[Nodes, Nodes]:
    """Values and slopes on a finer grid, from the quintic that fits both ends of each cell."""
    step = 2 * REACH / (len(values) - 1)
    rises = slopes * step
    bends = curvatures * step**2
    ends = jnp.stack([jnp.diff(values), rises[:-1], rises[1:], bends[:-1], bends[1:]])[..., None]
    polynomial = np.polynomial.polynomial
    places = np.arange(parts) / parts
    heights = polynomial.polyval(places, _QUINTICS.T)[:, None]
    gradients = polynomial.polyval(places, polynomial.polyder(_QUINTICS.T))[:, None] / step
    return (
        jnp.append(values[:-1, None] + (ends * heights).sum(axis=0), values[-1]),
        jnp.append((ends * gradients).sum(axis=0), slopes[-1]),
    )


def evaluate_cubic(values: Nodes, slopes: Nodes, score: Array) -> Array:
    """The curve with these values and slopes on a score grid, and straight beyond it."""
    cells = len(values) - 1
    cells_a_unit = cells / (2 * REACH)
    rises = jnp.pad(slopes / cells_a_unit, 1, mode="edge")
    starts = jnp.append(values[0] - rises[0], values)
    gaps = jnp.concatenate([rises[:1], jnp.diff(values), rises[-1:]])
    ends = jnp.stack([starts, gaps, rises[:-1], rises[1:]])
    # XLA stores a reduction's result. Written out, it would be worked afresh for every score.
    table = (ends[:, None] * _CUBICS[..., None]).sum(axis=0).ravel()

    # Counting cells from the middle keeps every digit of the score.
    position = score * cells_a_unit
    start = jnp.clip(jnp.floor(position), -cells // 2 - 1, cells // 2)
    cell = start.astype(jnp.int32) + (cells // 2 + 1)
    part = position - start
    constant, linear, square, cube = (take(table, cell + row * (cells + 2)) for row in range(4))
    # Rounding leaves the straight end cells a trace of a bend, which must not grow with distance.
    bend = jnp.where(jnp.abs(part) > 1, 0, part)
    return constant + part * (linear + bend * (square + bend * cube))


def invert_cubic(knots: Nodes, heights: Nodes, slopes: Nodes, target: Array) -> Array:
    """Where the rising curve with these heights and slopes at uneven knots meets each target."""
    cell = find_cell(heights[:-1], target)
    width = take(jnp.diff(knots), cell)
    gap = take(jnp.diff(heights), cell)
    first = take(slopes, cell) * width
    last = take(slopes, cell + 1) * width
    square = 3 * gap - 2 * first - last
    cube = first + last - 2 * gap
    wanted = target - take(heights, cell)

    def divided(top: Array, bottom: Array) -> Array:
        return top / jnp.where(bottom > 1e-15, bottom, 1)

    part = jnp.clip(divided(wanted, gap), 0, 1)
    for _ in range(3):
        miss = part * (first + part * (square + part * cube)) - wanted
        step = divided(miss, first + part * (2 * square + 3 * part * cube))
        part = jnp.clip(part - step, 0, 1)
    return take(knots, cell) + part * width
