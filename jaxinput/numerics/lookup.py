"""Table look-ups for the hot loops."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# XLA unrolls a sum of up to 32 terms, and takes a far slower route for more.
_COUNTED_BITS = 5
# A shorter loop is compiled away, and the count then joins the gather that follows, unvectorised.
_LEAST_STEPS = 2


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
