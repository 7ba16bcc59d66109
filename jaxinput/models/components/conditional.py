"""A component whose marginals are conditional on the season that a row is in."""

from jaxtyping import Array

from jaxinput.dependence.base import Dependence
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.seasonal import Seasonal
from jaxinput.models.components.base import Runs
from jaxinput.models.components.joined import Joined
from jaxinput.numerics.stack import Stack


class BySeason(Joined):
    """All seasons share the dependence. A run starts where its marginals' calendars do."""

    @property
    def conditions(self) -> dict[int, str]:
        groups = zip(self.stack.groups, self.stack.positions, strict=True)
        return {at: "seasons" for group, own in groups if isinstance(group, Seasonal) for at in own}

    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        def values(marginal: Marginal, flat: Array) -> Array:
            if isinstance(marginal, Seasonal):
                return marginal.from_run(flat.reshape(scores.shape[1:]), start).ravel()
            return marginal.from_score(flat)

        flat = scores.reshape(len(scores), -1)
        return self._sampled_stack.map(values, flat).to_array().reshape(scores.shape)


def join(stack: Stack[Marginal], dependence: Dependence) -> Joined:
    """The component that these marginals call for."""
    by_season = BySeason(stack, dependence)
    return by_season if by_season.conditions else Joined(stack, dependence)
