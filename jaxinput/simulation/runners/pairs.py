"""The design for few runs: a draw for each, and half of the draws again on reordered rows.

A run's place in it does not depend on how many there are, so more can be added later.
"""

from typing import NamedTuple

import numpy as np

from jaxinput.simulation.runners.plans import Plan, under_draws
from jaxinput.simulation.runners.summaries import prefix_lengths

# Of each four draws, the first and the last are run twice, and the odd ones are of the rows.
_CYCLE = np.array([0, 0, 1, 2, 3, 3])


class PairedRuns(NamedTuple):
    draws: np.ndarray
    is_second: np.ndarray

    @staticmethod
    def numbered(runs: range) -> "PairedRuns":
        cycles, places = np.divmod(np.array(runs, int), len(_CYCLE))
        draws = cycles * (_CYCLE[-1] + 1) + _CYCLE[places]
        return PairedRuns(draws, _CYCLE[places] == _CYCLE[places - 1])

    def plan(self, horizon: int, has_rival: bool) -> Plan:
        plan = under_either(self.draws, has_rival)
        return plan._replace(prefixes=prefix_lengths(horizon), reordered=self.is_second)


def under_either(indices: np.ndarray, has_rival: bool) -> Plan:
    """Where the observed rows stand beside a copula, the odd draws are of the rows."""
    plan = under_draws(indices, range(1))
    if not has_rival:
        return plan
    return plan._replace(models=lambda draws, at: draws.with_rows(indices[at] % 2)(indices[at]))
