"""The names that ``dependence=`` and ``method=`` take, and the class that each stands for.

The library, the command, the studies and the check of the docs all read these tables. Classes are
given by path, so that the command's help can list the names without importing JAX.
"""

import pkgutil
from collections.abc import Mapping
from typing import Any, TypeVar

from jaxinput.errors import check_choice

Method = TypeVar("Method")

DEPENDENCE_METHODS = {
    "auto": "jaxinput.inference.methods.automatic:Automatic",
    "empirical": "jaxinput.inference.methods.empirical:ObservedRowsFit",
    "gaussian": "jaxinput.inference.methods.gaussian:RankGibbs",
    "factor": "jaxinput.inference.methods.factor:FactorGibbs",
    "student": "jaxinput.inference.methods.tails:StudentFit",
    "vine": "jaxinput.inference.methods.tails:VineSelection",
    "clusters": "jaxinput.inference.methods.clusters:Clusters",
    "independent": "jaxinput.inference.methods.base:Independence",
    "varta": "jaxinput.inference.methods.time_series:TimeSeries",
}
INTERVAL_METHODS = {
    "shrinkage": "jaxinput.analysis.shrinkage:Shrinkage",
    "regression": "jaxinput.analysis.regression.method:Regression",
    "direct": "jaxinput.analysis.published_methods:Direct",
    "adjusted": "jaxinput.analysis.published_methods:Adjusted",
    "adjusted-johnson": "jaxinput.analysis.published_methods:AdjustedJohnson",
    "two-level": "jaxinput.analysis.published_methods:TwoLevel",
    "posterior-mean": "jaxinput.analysis.published_methods:PosteriorMean",
    "plug-in": "jaxinput.analysis.published_methods:PlugIn",
}
DEFAULT_INTERVAL = "shrinkage"
DEFAULT_DRAWS = 1000
OUTLOOKS = ("next", "long-run")
COMING_DAYS = 28
"""The coming month, in whole weeks."""


class _Unstated(int):
    """A default, which can be told from the same number given by the user."""


DEFAULT_HORIZON = _Unstated(1000)


def named_method(what: str, choice: Any, table: Mapping[str, str], kind: type[Method]) -> Method:
    """The method itself, or one with its default options for a name."""
    if isinstance(choice, kind):
        return choice
    check_choice(what, choice, table)
    return pkgutil.resolve_name(table[choice])()
