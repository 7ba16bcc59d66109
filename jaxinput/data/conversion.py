"""Accept data in any form wherever a table is asked for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinput.data.frames import is_frame
from jaxinput.data.frequencies import written_out
from jaxinput.data.reading import read_table
from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.runtime.text import default_names


def as_table(data: Any) -> Table:
    """A Table from a Table, a data frame, a dict of columns or a (rows, inputs) array.

    Each of its rows is one observation.
    """
    # Imported here, since reading a file need not load JAX.
    from jaxinput.numerics.arrays import is_traced

    if isinstance(data, Table):
        return written_out(data)
    if is_traced(list(data.values()) if isinstance(data, Mapping) else data):
        raise InputError("fit makes its choices on the host, so it cannot run under jit or vmap.")
    if is_frame(data):
        return read_table(data)
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("To fit a file, read it first: fit(key, read_table(path)).")
    if isinstance(data, list | tuple) and any(isinstance(own, Table) for own in data):
        raise InputError("Fit each table on its own, and join the posteriors with `ji.combine`.")
    values = _numbers(data)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2:
        raise InputError(f"The data must have shape (rows, inputs), not {values.shape}.")
    return Table(values, default_names(values.shape[1]))


def _numbers(values: Any) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError("dates, durations and complex numbers are not inputs")
        if hasattr(values, "isna"):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.ma.asarray(values, dtype=np.float64).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data must hold numbers, with NaN for a gap: {error}.") from error
