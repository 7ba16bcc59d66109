"""Which fits can take a large frequency table as it stands, with a weight for each of its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinput.data.censoring import named_flags
from jaxinput.data.table import Table
from jaxinput.inference.column_fitting import method_name
from jaxinput.inference.families.estimators import ESTIMATORS
from jaxinput.inference.methods.automatic import Automatic
from jaxinput.inference.methods.base import DependenceMethod, Independence
from jaxinput.inference.methods.empirical import ObservedRowsFit


def needs_each_observation(
    table: Table, method: DependenceMethod, marginals: Any, censored: Any, has_seasons: bool
) -> str:
    """What does, if anything."""
    if has_seasons or table.classes:
        return "seasons or classes"
    for choice in marginals.values() if isinstance(marginals, Mapping) else [marginals]:
        if (name := method_name(choice)) not in ("empirical", "auto", *ESTIMATORS):
            return f"the {name} marginal"
    flags = {flag.column for flag in named_flags(censored)}
    inputs = [name for name in table.names if name not in flags]
    if isinstance(method, Independence):
        return ""
    if not isinstance(method, Automatic | ObservedRowsFit):
        return "the dependence that was named"
    is_whole = censored is None and not np.isnan(table.values).any()
    is_alone = len(inputs) == 1 and isinstance(method, Automatic)
    return "" if is_whole or is_alone else "the dependence among gaps or censored cells"
