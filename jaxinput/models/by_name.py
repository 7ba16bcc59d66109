"""Put a frame's columns in a model's order."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jaxinput.errors import InputError
from jaxinput.models.measures import column_labels
from jaxinput.numerics.arrays import as_floats
from jaxinput.runtime.text import quoted


def in_order_of(names: Sequence[str], rows: Any) -> Any:
    """From a table, or one row of a frame. With none of the names, it goes by position."""
    labels = column_labels(rows) or column_labels(dict(rows) if hasattr(rows, "iloc") else None)
    if not labels.keys() & names:
        return rows
    if lacking := [name for name in names if name not in labels]:
        raise InputError(f"The columns are matched by name, and these lack {quoted(lacking)}.")
    try:
        return jnp.stack([as_floats(rows[labels[name]]) for name in names], axis=-1)
    except (TypeError, ValueError) as error:
        raise InputError(f"The rows must be a table of numbers: {error}.") from error
