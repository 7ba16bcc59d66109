"""Refuse a specified distribution that float32 would round to a few values, or overflow."""

import numpy as np

from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.export import has_scipy_family, to_scipy
from jaxinput.numerics.arrays import float_type, is_traced

# Of the range that holds all but the outer thousandths.
_MOST_ROUNDING = 0.05


def check_representable(name: str, marginal: Marginal) -> None:
    if float_type() != np.float32 or is_traced(marginal) or marginal.is_discrete:
        return
    if not has_scipy_family(marginal):
        return
    limits = np.finfo(np.float32)
    with np.errstate(all="ignore"):
        low, high = to_scipy(marginal).ppf([0.001, 0.999])
    size = max(abs(low), abs(high))
    if not float(limits.tiny) < size < float(limits.max) or size * limits.eps > _MOST_ROUNDING * (
        high - low
    ):
        raise InputError(
            f"JAX is set to float32, which cannot hold the values of {name!r}, from {low:.10g} to "
            f"{high:.10g}, well enough. Shift or rescale them, or set JAX_ENABLE_X64=1."
        )
