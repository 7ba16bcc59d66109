"""The method that is used where none is named."""

from jaxinput.analysis.methods.base import IntervalMethod
from jaxinput.analysis.methods.regression import Regression
from jaxinput.analysis.methods.shrinkage import Shrinkage
from jaxinput.errors import check_count
from jaxinput.runtime.method_names import DEFAULT_DRAWS


def default_method(
    *,
    is_costly: bool,
    draws: int | None,
    replications: int | None,
    budget: int | None,
    quantile: float | None = None,
) -> IntervalMethod:
    """Regression where runs are costly or too few to repeat every draw, unless told how to run."""
    if replications is not None or quantile is not None:
        return Shrinkage()
    is_small = budget is not None and check_count("budget", budget, 0) < 2 * check_count(
        "draws", DEFAULT_DRAWS if draws is None else draws, 2
    )
    return Regression() if is_small or (is_costly and draws is None) else Shrinkage()
