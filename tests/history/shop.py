"""A made-up shop whose expected sales are known, on every day of its past and its future."""

import numpy as np
import pandas as pd

WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0])
"""From Monday. It sells nothing on Sundays."""
LIFT = 1.5


def shop(days=200, growth=1.0, promotes=False, seed=0):
    """The sales, and their expected values. It opens on a Wednesday, and grows steadily."""
    generator = np.random.default_rng(seed)
    dates = pd.date_range("2024-01-03", periods=days)
    is_promoted = promotes & (generator.random(days // 7 + 1) < 0.3).repeat(7)[:days]
    factor = WEEK[dates.day_of_week] * (1 + growth * np.arange(days) / 200) * LIFT**is_promoted
    means = factor[:, None] * [100, 40]
    sales = generator.poisson(means * generator.gamma(50, 1 / 50, (days, 1)))
    frame = pd.DataFrame({"date": dates, "rolls": sales[:, 0], "buns": 6 * sales[:, 1]})
    return frame.assign(promotion=1 * is_promoted) if promotes else frame, means * [1, 6]


def totals(key, sales):
    return {"rolls": sales[:, 0].sum(), "buns": sales[:, 1].sum()}
