"""Table look-ups and interpolation for the hot loops.

The cubic tables lie on an even grid of normal scores, so a quantile needs no Φ and no search.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinput.numerics.matrices import product
from jaxinput.numerics.special import chebyshev_to_powers, horner
from jaxinput.runtime.devices import on_cpu

# XLA unrolls a sum of up to 32 terms, and takes a far slower route for more.
_COUNTED_BITS = 5
# A shorter loop is compiled away, and the count then joins the gather that follows, unvectorised.
_LEAST_STEPS = 2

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

_PARTS_A_CELL = 4
_POLYNOMIAL_REACH = 6
# By bits of precision: the degree, and the most by which it may miss any node.
_POLYNOMIAL_RULES = {32: (14, 2e-5), 64: (24, 5e-9)}
# Fewer scores would not repay compiling both ways.
_LEAST_SCORES = 2048


def take(table: Array, index: Int[Array, "*shape"]) -> Array:
    """``table[index]`` without the bounds checks, for indices known to be valid."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def find_cell(starts: Float[Array, " cells"], x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The last cell that starts below x, or 0 if none does.

    Counting a few landmarks is a vector operation, and does the first five steps of a bisection
    for the cost of one. The loop stays rolled: unrolled, XLA repeats earlier steps in later ones.
    """
    last = starts.shape[0] - 1
    steps = max(last.bit_length() - _COUNTED_BITS, _LEAST_STEPS)
    landmarks = jnp.expand_dims(starts[1 << steps :: 1 << steps], range(1, x.ndim + 1))
    first = (landmarks < x).sum(axis=0, dtype=jnp.int32) << steps

    def narrow(step: Array, cell: Array) -> Array:
        probe = jnp.minimum(cell + ((1 << steps) >> (step + 1)).astype(jnp.int32), last)
        return jnp.where(take(starts, probe) < x, probe, cell)

    return jax.lax.fori_loop(0, steps, narrow, first)


def step_function(
    starts: Float[Array, " cells"], values: Float[Array, " cells"], x: Array
) -> Array:
    """The value of the cell that :func:`find_cell` finds, for increasing values."""
    if len(starts) > 1 << _COUNTED_BITS:
        return take(values, find_cell(starts, x))
    axes = range(1, x.ndim + 1)
    passed = jnp.expand_dims(starts, axes) < x
    return jnp.where(passed, jnp.expand_dims(values, axes), values[0]).max(axis=0)


def interpolate(x: Array, knots: Float[Array, " knots"], values: Float[Array, " knots"]) -> Array:
    """Piecewise-linear interpolation, constant beyond the ends. Knots may repeat."""
    # XLA does not duplicate a division. Without this one it computes x over again beside the
    # gather, an element at a time, and the look-up takes twice as long.
    x = x / jnp.where(jnp.isnan(x), 2, 1)
    widths = jnp.diff(knots)
    place = find_cell(knots[:-1], x)
    columns = knots[:-1], 1 / jnp.where(widths > 0, widths, jnp.inf), values[:-1], jnp.diff(values)
    if x.size < len(knots):
        start, inverse_width, least, rise = (take(column, place) for column in columns)
    else:
        # One gather of a row is several times faster, once that repays building the rows.
        cell = take(jnp.stack(columns, axis=1), place)
        start, inverse_width, least, rise = (cell[..., number] for number in range(4))
    return least + jnp.clip((x - start) * inverse_width, 0, 1) * rise


def score_grid(nodes_a_unit: int) -> np.ndarray:
    return np.linspace(-REACH, REACH, 2 * REACH * nodes_a_unit + 1)


def _subdivide(values: Nodes, slopes: Nodes, curvatures: Nodes, parts: int) -> tuple[Nodes, Nodes]:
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


class ScoreCurve(NamedTuple):
    """A smooth function of the normal score, known on an even grid, for many scores at once.

    A CPU does not vectorise the look-ups of a table. So where one polynomial on each side of 0
    follows the grid closely, and no score lies beyond its reach, that replaces the table.
    """

    values: Nodes
    slopes: Nodes
    curvatures: Nodes

    def __call__(self, score: Array) -> Array:
        if score.size < _LEAST_SCORES or not on_cpu():
            return self._from_table(score)
        coefficients, is_close = self._polynomials()

        def from_polynomials(score: Array) -> Array:
            on_this_side = [jnp.where(score < 0, *pair) for pair in coefficients]
            return horner(
                on_this_side, jnp.where(score < 0, -score, score) * (2 / _POLYNOMIAL_REACH) - 1
            )

        is_within = jnp.abs(score).max() <= _POLYNOMIAL_REACH
        return jax.lax.cond(is_close & is_within, from_polynomials, self._from_table, score)

    def _from_table(self, score: Array) -> Array:
        return evaluate_cubic(*_subdivide(*self, _PARTS_A_CELL), score)

    def _polynomials(self) -> tuple[Float[Array, "powers 2"], Bool[Array, ""]]:
        """The least-squares polynomials below and above 0, and whether they fit closely."""
        degree, tolerance = _POLYNOMIAL_RULES[jnp.finfo(self.values.dtype).bits]
        middle = len(self.values) // 2
        steps = np.arange(middle * _POLYNOMIAL_REACH // REACH + 1)
        heights = self.values[middle + np.outer(steps, [-1, 1])]
        fit, to_powers, powers = map(self.values.dtype.type, _least_squares(len(steps), degree))
        # In one step, rounding would be magnified by the powers' near dependence.
        coefficients = product(to_powers, product(fit, heights))
        return coefficients, jnp.abs(product(powers, coefficients) - heights).max() <= tolerance


@cache
def _least_squares(nodes: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrices from heights to Chebyshev's terms, from those to powers, and on to heights."""
    places = np.linspace(-1, 1, nodes)
    fit = np.linalg.pinv(np.polynomial.chebyshev.chebvander(places, degree))
    return fit, chebyshev_to_powers(degree + 1), np.vander(places, degree + 1, increasing=True)
