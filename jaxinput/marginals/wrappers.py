"""Another marginal, shifted or truncated."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinput.errors import InputError
from jaxinput.marginals.base import ArrayPair, Bounds, Marginal, compiled
from jaxinput.marginals.empirical import Discrete
from jaxinput.numerics.arrays import Scalar, is_traced, real, to_device
from jaxinput.numerics.normal import normal_log_tails, score_from_logs
from jaxinput.numerics.quadrature import FourMoments, score_moments
from jaxinput.numerics.solvers import just_below
from jaxinput.numerics.special import log_difference, log_sum

# A range with less mass than this may lie beyond the reach of the base's table.
_REMOTE = np.log(1e-12)


class Wrapper(Marginal):
    """A marginal made from one other."""

    base: Marginal

    @property
    def is_discrete(self) -> bool:
        return self.base.is_discrete

    @property
    def _has_atoms(self) -> bool:
        return self.base._has_atoms


class Shifted(Wrapper):
    """Another distribution plus a constant.

    Args:
        base: A marginal, or a frozen SciPy distribution.
        shift: What is added to every value.
    """

    shift: Scalar

    def __init__(self, base: Any, shift: ArrayLike) -> None:
        self.base = as_marginal(base)
        self.shift = real("Shifted shift", shift)

    def _table_within(self, low: Array, high: Array) -> Discrete:
        table = self.base._table_within(self._unshifted(low), self._unshifted(high))
        return Discrete(table.values + self.shift, table.probabilities)

    def _support(self) -> Bounds:
        low, high = self.base.support()
        return low + self.shift, high + self.shift

    def _from_score(self, score: Array) -> Array:
        return self.base._from_score(score) + self.shift

    def _log_tails(self, value: Array) -> ArrayPair:
        return self.base.log_tails(self._unshifted(value))

    def _log_prob(self, value: Array) -> Array:
        return self.base.log_prob(self._unshifted(value))

    def _moments(self) -> FourMoments:
        return self.base._moments().rescaled(self.shift, 1)

    def _typical(self) -> Array:
        return self.base._typical() + self.shift

    def _unshifted(self, value: Array) -> Array:
        """``value − shift``, with any rounding kept from carrying it on to or off an atom."""
        plain = value - self.shift
        if not self._has_atoms:
            return plain
        atom = jnp.round(plain)
        if self.is_discrete and not self.base._is_whole:
            atoms = self.base.as_table().values
            atom = atoms[jnp.searchsorted((atoms[:-1] + atoms[1:]) / 2, plain)]
        short = (atom + self.shift > value) & (plain >= atom)
        is_atom = atom + self.shift == value
        return jnp.where(is_atom, atom, jnp.where(short, just_below(atom), plain))


class Truncated(Wrapper):
    """Another distribution, given that its value lies within a range, with both ends included.

    Args:
        base: A marginal, or a frozen SciPy distribution.
        low: The least value allowed.
        high: The greatest value allowed.

    Raises:
        InputError: If the range has no probability, or is too far out to be sampled accurately.

    Example:
        >>> float(ji.marginals.Truncated(ji.marginals.Poisson(0.5), low=1).quantile(0.01))
        1.0
    """

    low: Scalar
    high: Scalar

    def __init__(self, base: Any, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> None:
        self.base = as_marginal(base)
        self.low = _checked_bound("Truncated low", low)
        self.high = _checked_bound("Truncated high", high)

    def __check_init__(self) -> None:
        if is_traced(self) or is_traced(log_mass := self._log_mass()):
            return
        where = f"from {float(self.low):g} to {float(self.high):g}"
        if not float(log_mass) > -np.inf:
            raise InputError(f"Truncated finds no probability {where}. Widen the range.")
        if float(log_mass) < _REMOTE and not self._finds_median():
            raise InputError(
                f"The range {where} is too far out in the tail of this {type(self.base).__name__} "
                "to be sampled accurately. Use a distribution that is centred nearer to it."
            )

    def _finds_median(self) -> bool:
        if self.is_discrete:
            return bool(np.isfinite(self.mean()))
        return abs(float(self.cdf(self.from_score(0))) - 0.5) < 1e-3

    def _ends(self) -> tuple[ArrayPair, ArrayPair]:
        """The base's log tails just outside each end."""
        start = just_below(self.low) if self._has_atoms else self.low
        below, above = self.base.log_tails(jnp.stack([start, self.high]))
        return (below[0], above[0]), (below[1], above[1])

    @compiled
    def _log_mass(self) -> Array:
        return _log_mass_between(*self._ends())

    def _table_within(self, low: Array, high: Array) -> Discrete:
        return self.base._table_within(jnp.maximum(low, self.low), jnp.minimum(high, self.high))

    @property
    def _is_whole(self) -> bool:
        return self.base._is_whole

    def _support(self) -> Bounds:
        least, greatest = self.base.support()
        low = jnp.maximum(least, self.low)
        high = jnp.minimum(greatest, self.high)
        if self._is_whole:
            return jnp.ceil(low), jnp.floor(high)
        if self.is_discrete:
            first, last = self.as_table().support()
            return jnp.where(low == -jnp.inf, low, first), jnp.where(high == jnp.inf, high, last)
        return low, high

    def _from_score(self, score: Array) -> Array:
        start, end = self._ends()
        below, above = normal_log_tails(score)
        mass = _log_mass_between(start, end)
        inner = score_from_logs(log_sum(start[0], mass + below), log_sum(end[1], mass + above))
        return jnp.clip(self.base._from_score(inner), *self.support())

    def _log_tails(self, value: Array) -> ArrayPair:
        start, end = self._ends()
        here = self.base.log_tails(value)
        mass = _log_mass_between(start, end)
        return _log_mass_between(start, here) - mass, _log_mass_between(here, end) - mass

    def _log_prob(self, value: Array) -> Array:
        return self.base.log_prob(value) - self._log_mass()

    def _moments(self) -> FourMoments:
        moments = (
            self.as_table()._moments() if self.is_discrete else score_moments(self._from_score)
        )
        # A tail that is not cut off lacks the same moments as the base.
        missing = ~jnp.isfinite(jnp.stack(self.base._moments()))
        index = jnp.where(missing.any(), jnp.argmax(missing) + 1, jnp.inf)
        tail_indices = (jnp.where(jnp.isinf(end), index, jnp.inf) for end in self.support())
        return moments.limited(*tail_indices)

    def _typical(self) -> Array:
        return self.base._typical()


def _checked_bound(what: str, value: Any) -> Scalar:
    """One number, which may be infinite."""
    is_infinite = not is_traced(value) and np.ndim(value) == 0 and value in (-np.inf, np.inf)
    return to_device(float(value)) if is_infinite else real(what, value)


def _log_mass_between(start: ArrayPair, end: ArrayPair) -> Array:
    """The mass between two points with these log tails, from whichever side is the more exact."""
    is_low = end[0] < start[1]
    return log_difference(jnp.where(is_low, end[0], start[1]), jnp.where(is_low, start[0], end[1]))


def as_marginal(distribution: Any) -> Marginal:
    """The marginal itself, or the one that equals a frozen SciPy distribution."""
    if isinstance(distribution, Marginal):
        return distribution
    if getattr(distribution, "numargs", None) == 0:  # such as rv_histogram, with nothing to freeze
        distribution = distribution.freeze()
    if not hasattr(distribution, "ppf") or not hasattr(distribution, "dist"):
        raise InputError(
            "A marginal must come from jaxinput.marginals or be a frozen SciPy distribution, such "
            f"as scipy.stats.gamma(2), not {distribution!r}."
        )
    # Imported here since scipy.stats is slow to load.
    from jaxinput.marginals.scipy_import import Equivalent, from_scipy

    if not isinstance(equivalent := from_scipy(distribution), Equivalent):
        return equivalent
    marginal = (
        Truncated(equivalent.base, *equivalent.bounds) if equivalent.bounds else equivalent.base
    )
    return Shifted(marginal, equivalent.shift) if equivalent.shift else marginal
