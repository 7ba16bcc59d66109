"""A running sum that keeps its precision."""

from typing import NamedTuple

from jaxtyping import Array


class Sum(NamedTuple):
    """Kahan's compensated sum: a plain float32 one drifts over a long horizon."""

    total: Array
    error: Array

    def plus(self, term: Array) -> "Sum":
        corrected = term - self.error
        total = self.total + corrected
        return Sum(total, (total - self.total) - corrected)

    def since(self, earlier: "Sum") -> Array:
        """The difference, which is precise however large the two are."""
        return (self.total - earlier.total) - (self.error - earlier.error)
