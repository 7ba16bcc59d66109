"""Intermittent demand: stock targets, and whether size depends on the gap enough to matter."""

from jaxinput.intermittent.backtesting import Backtest, backtest
from jaxinput.intermittent.model import (
    demand_model,
    fit,
    optimal_target,
    posterior_target,
    sample_history,
)
from jaxinput.intermittent.planning import plan
from jaxinput.intermittent.policy import Policy
from jaxinput.intermittent.result import Item, Plan

__all__ = [
    "Backtest",
    "Item",
    "Plan",
    "Policy",
    "backtest",
    "demand_model",
    "fit",
    "optimal_target",
    "plan",
    "posterior_target",
    "sample_history",
]
