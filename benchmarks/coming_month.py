"""Does the 90% range hold what came next, on real daily tables?

    python benchmarks/coming_month.py FOLDER METHOD [TABLE …]
    python benchmarks/coming_month.py promotions

METHOD is ``default``; ``ets``, for statsforecast's AutoETS; or ``pooled``, which pools the
posterior's samples by hand, and so runs on any release that PYTHONPATH points to. Each method's
ranges are kept in FOLDER, and all that are there are scored.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxinput as ji

DATA = Path(__file__).parents[2] / "shared/data"
WINDOW = 364
HORIZONS = (28, 91)
ORIGINS = 12
LEVEL = 0.9
PATHS = 600
OUTPUTS = ("total", "cost", "peak")
PRODUCTS = ["roll", "seeded_roll", "pretzel"]
USED_FOR_SETTINGS = ("yaz", "bikes", "bakery-0", "bakery-30")
HELD_OUT = ("shop", "bakery-15", "bakery-60", "bakery-90")


def dated(path, name, columns, **options):
    frame = pd.read_csv(DATA / path, **options)
    frame["date"] = pd.to_datetime(frame[name], dayfirst=True)
    return frame.set_index("date")[columns].asfreq("D").reset_index()


def table(name):
    if name == "yaz":
        return pd.read_csv(DATA / "yaz_target.csv")
    if name == "bikes":
        return dated("bike_days.csv", "dteday", ["casual", "registered"], sep=";")
    if name == "shop":
        return dated("bakery_shop.csv", "date", PRODUCTS)
    first = int(name.removeprefix("bakery-"))
    return pd.read_csv(DATA / "bakery.csv").iloc[:, first : first + 6]


class Newsvendor(eqx.Module):
    """A unit left over costs 1, and a unit short 4. Only the days that have a record count."""

    stock: jax.Array
    is_counted: jax.Array

    def __call__(self, key, demand):
        left = self.stock - demand
        costs = left.clip(0) + 4 * (-left).clip(0)
        return {
            "total": (demand * self.is_counted).sum(axis=-2),
            "cost": (costs * self.is_counted).sum(axis=-2),
            "peak": (demand * self.is_counted).max(axis=-2),
        }


def outputs(shop, demand):
    """As (…, outputs, columns)."""
    return np.stack(list(shop(None, np.nan_to_num(demand)).values()), axis=-2)


def from_paths(paths, shops):
    ends = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    return [np.quantile(outputs(s, paths[:, : len(s.is_counted)]), ends, axis=0) for s in shops]


def by_default(key, past, shops):
    posterior = ji.fit(key, past)
    columns = range(len(posterior.names))
    ranges = []
    for shop in shops:
        result = ji.quantify(key, posterior, shop, len(shop.is_counted), level=LEVEL)
        ends = [[result[f"{name}[{column}]"].range for column in columns] for name in OUTPUTS]
        ranges.append(np.moveaxis(ends, -1, 0))
    return ranges


def pooled(key, past, shops):
    return from_paths(np.asarray(ji.fit(key, past).sample(key, max(HORIZONS), draws=PATHS)), shops)


def by_smoothing(key, past, shops):
    from statsforecast.models import AutoETS

    series = past.select_dtypes("number").astype(float).interpolate(limit_direction="both")
    models = (AutoETS(season_length=7).fit(column) for column in series.to_numpy().T)
    paths = [model.simulate(max(HORIZONS), n_paths=PATHS, seed=0) for model in models]
    return from_paths(np.stack(paths, axis=-1).clip(0), shops)


def cases(name):
    """Each origin's past, its shop for each horizon, their outcomes and their usual outcomes."""
    frame = table(name)
    values = frame.select_dtypes("number").to_numpy(float)
    for origin in np.linspace(WINDOW, len(frame) - max(HORIZONS), ORIGINS).astype(int):
        past = values[origin - WINDOW : origin]
        stock = np.nanquantile(past[-56:], 0.8, axis=0)
        futures = [values[origin : origin + horizon] for horizon in HORIZONS]
        shops = [Newsvendor(stock, 1.0 * ~np.isnan(future)) for future in futures]
        stretches = ([past[i : i + h] for i in range(0, WINDOW - h + 1, 7)] for h in HORIZONS)
        usual = [
            outputs(s, np.array(each)).mean(0) for s, each in zip(shops, stretches, strict=True)
        ]
        # A product that is not on sale would be held by any range.
        usual = np.where(np.nansum(past[-56:], axis=0) > 0, usual, np.nan)
        outcomes = [outputs(shop, future) for shop, future in zip(shops, futures, strict=True)]
        yield frame.iloc[origin - WINDOW : origin], shops, outcomes, usual


def scores(name, ranges):
    """Coverage and interval score, as (2, horizons, outputs). A score is over the usual outcome."""
    *_, outcomes, usual = map(list, zip(*cases(name), strict=True))
    low, high = np.moveaxis(ranges, 2, 0)
    beyond = np.maximum(low - outcomes, 0) + np.maximum(outcomes - high, 0)
    score = (high - low + 2 / (1 - LEVEL) * beyond) / usual
    is_held = np.where(np.isnan(usual), np.nan, beyond <= 1e-6 * np.abs(outcomes))
    return np.nanmean([100 * is_held, score], axis=(1, 4))


def report(folder):
    for method in METHODS:
        files = {name: folder / f"{method}-{name}.npy" for name in USED_FOR_SETTINGS + HELD_OUT}
        each = {name: scores(name, np.load(path)) for name, path in files.items() if path.exists()}
        for title, names in {"used for settings": USED_FOR_SETTINGS, "held out": HELD_OUT}.items():
            if set(names) <= set(each):
                each[title] = np.mean([each[name] for name in names], axis=0)
        for name, (held, score) in each.items():
            cells = (
                f"{days} days: held {held[at].round()}, score {score[at].round(2)}"
                for at, days in enumerate(HORIZONS)
            )
            print(f"{method:8}{name:18}", *cells, f"mean {score.mean():.3f}", sep="  ")


def promotions():
    """Each promotion after the first year, from all the past, with and without the flag."""
    known = "promotion_currentweek"
    frame = dated("bakery_shop.csv", "date", [known, *PRODUCTS])
    is_promoted = frame[known].to_numpy() > 0
    starts = np.flatnonzero(np.diff(1 * is_promoted) > 0) + 1
    key = jax.random.key(0)
    figures = []
    for origin in starts[starts >= WINDOW]:
        past = frame.iloc[:origin]
        week = frame.iloc[origin : origin + 7]
        samples = (
            ji.fit(key, past.drop(columns=known)).sample(key, 7, draws=4000),
            ji.fit(key, past, given=known).sample(key, 7, draws=4000, given=week),
        )
        low, high = np.quantile(np.sum(samples, axis=2), [0.05, 0.95], axis=1)
        total = week[PRODUCTS].sum().to_numpy()
        beyond = np.maximum(low - total, 0) + np.maximum(total - high, 0)
        usual = 7 * past[PRODUCTS].mean().to_numpy()
        figures.append([100 * (beyond == 0), (high - low + 20 * beyond) / usual])
    held, score = np.mean(figures, axis=0)
    gains = -np.diff(np.array(figures)[:, 1].mean(axis=-1))
    for at, title in enumerate(("without", "given")):
        print(
            f"{title}: held {held[at].round()}, score {score[at].round(3)}, {score[at].mean():.3f}"
        )
    error = gains.std(ddof=1) / len(gains) ** 0.5
    print(f"Over {len(gains)} weeks, the gain is {gains.mean():.3f} ± {error:.3f}")


METHODS = {"default": by_default, "pooled": pooled, "ets": by_smoothing}

if __name__ == "__main__" and sys.argv[1] == "promotions":
    promotions()
elif __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    method, *names = sys.argv[2:]
    for name in names or USED_FOR_SETTINGS + HELD_OUT:
        if not (path := folder / f"{method}-{name}.npy").exists():
            key = jax.random.key(0)
            np.save(path, [METHODS[method](key, past, shops) for past, shops, *_ in cases(name)])
    report(folder)
