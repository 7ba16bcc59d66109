"""Make up docs/repairs.csv, docs/parts.csv and docs/shop.csv: `python -m tools.samples`."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

DOCS = Path(__file__).parents[1] / "docs"


def repairs(generator, jobs=150):
    """Hours. A job that takes long to repair tends to take long to test."""
    scores = generator.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], jobs)
    times = np.exp([0.2, -0.3] + scores * [0.6, 0.5])
    gaps = generator.exponential(2.0, jobs)
    return pd.DataFrame({"gap": gaps, "repair": times[:, 0], "test": times[:, 1]}).round(2)


def parts(generator, weeks=208):
    """Units a week. Only the valve's orders are larger after a longer gap."""
    table = pd.DataFrame(index=pd.date_range("2022-01-03", periods=weeks, freq="7D", name="week"))
    kinds = {
        "valve": (0.4, 10, 0.8),
        "seal": (0.5, 6, 0),
        "pump": (0.05, 2, 0),
        "belt": (0.3, 4, 0),
    }
    for name, (chance, size, r) in kinds.items():
        shares = stats.norm.cdf(generator.multivariate_normal([0, 0], [[1, r], [r, 1]], weeks))
        when = stats.geom.ppf(shares[:, 0], chance).cumsum().astype(int) - 1
        sizes = np.ceil(stats.gamma.ppf(shares[:, 1], 6, scale=size / 6))
        demand = np.zeros(weeks, int)
        demand[when[when < weeks]] = sizes[when < weeks]
        table[name] = demand
    return table


def shop(generator, days=728, planned=28):
    """A baker's sales, whose level wanders. The last rows have only their promotions."""
    dates = pd.date_range("2024-03-04", periods=days + planned)
    is_promoted = (generator.random(len(dates) // 7) < 0.2).repeat(7)
    is_promoted[days:] = np.arange(planned) // 7 == 2
    level = np.exp(generator.normal(0.0004, 0.008, len(dates)).cumsum())
    week = np.array([0.85, 0.8, 0.85, 0.95, 1.2, 1.6, 0.75])[dates.day_of_week]
    custom = level * week * generator.gamma(60, 1 / 60, len(dates))
    means = custom[:, None] * [220, 70] * np.where(is_promoted[:, None], [1.1, 1.6], 1)
    sales = pd.DataFrame(generator.poisson(means), columns=["roll", "pretzel"], dtype="Int64")
    sales[days:] = pd.NA
    known = pd.DataFrame({"date": dates.strftime("%d.%m.%Y"), "promotion": 1 * is_promoted})
    return known.join(sales)


if __name__ == "__main__":
    repairs(np.random.default_rng(0)).to_csv(DOCS / "repairs.csv", index=False)
    parts(np.random.default_rng(0)).to_csv(DOCS / "parts.csv")
    shop(np.random.default_rng(0)).to_csv(DOCS / "shop.csv", index=False)
