"""Does the interval hold the coming month's mean, on generated histories?

    python benchmarks/drifts.py FIRST LAST [PROBLEM …]

FIRST and LAST number the histories, each of which has 364 days. The truth is the mean of the next
28 days' expected values, given the path that the level really takes. For bursts, which have five
years, it is given only whether one is under way. A steady problem is also fitted with no cycle and
no moving level, for the ratio of the widths.
"""

import sys

import jax
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxinput as ji

DAYS = 364
MONTH = 28
TIME = np.arange(DAYS + MONTH)
WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.3, 1.5, 0.7])[TIME % 7]


def counts(means, generator):
    return generator.poisson(means * generator.gamma(25, 1 / 25, len(means))), means


def independent(generator):
    return generator.lognormal(2, 0.6, len(TIME)), np.full(len(TIME), np.exp(2 + 0.18))


def weekly(generator):
    return counts(30 * WEEK, generator)


def autocorrelated(generator, memory=0.7, spread=0.3):
    scores = lfilter([np.sqrt(1 - memory**2)], [1, -memory], generator.normal(size=len(TIME) + 50))
    scores = scores[50:]
    left = memory ** np.maximum(TIME - DAYS + 1, 0)
    means = np.exp(3 + spread * left * scores[DAYS - 1] + spread**2 * (1 - left**2) / 2)
    return np.exp(3 + spread * scores), means


def trend(generator):
    return counts(30 * WEEK * (1 + generator.uniform(-0.6, 1.0) * TIME / DAYS), generator)


def wandering(generator):
    steps = generator.normal(0, generator.uniform(0.003, 0.03), len(TIME))
    return counts(30 * WEEK * np.exp(steps.cumsum()), generator)


def step(generator):
    size = np.exp(generator.uniform(-0.6, 0.6))
    return counts(
        30 * WEEK * np.where(generator.integers(30, DAYS - 6) <= TIME, size, 1), generator
    )


def bursts(length, size, share=0.1):
    """Spells of ``length`` days on average, which fill this share of five years."""

    def history(generator):
        chances = {False: share / (1 - share) / length, True: 1 - 1 / length}
        is_on = [bool(generator.random() < share)]
        for draw in generator.random(5 * DAYS + MONTH - 1):
            is_on.append(bool(draw < chances[is_on[-1]]))
        values, means = counts(np.where(is_on, 30.0 * size, 30.0), generator)
        left = (chances[True] - chances[False]) ** np.arange(1, MONTH + 1)
        means[-MONTH:] = 30 + 30 * (size - 1) * (share + left * (is_on[-MONTH - 1] - share))
        return values, means

    return history


STEADY = {"independent": independent, "weekly": weekly, "autocorrelated": autocorrelated}
MOVING = {"trend": trend, "wandering": wandering, "step": step}
MOVING |= {
    f"bursts-{n}x{size}": bursts(n, size) for n, size in ((5, 3), (15, 2), (40, 1.5), (40, 4))
}


def mean(key, inputs):
    return inputs.mean()


def interval(key, frame, **settings):
    posterior = ji.fit(key, frame, **settings)
    moves = any(note.code == "level-moves" for note in posterior.notes)
    return *ji.quantify(key, posterior, mean, MONTH).interval, moves


def study(name, numbers):
    figures = []
    for number in numbers:
        values, means = (STEADY | MOVING)[name](np.random.default_rng(number))
        past = values[:-MONTH]
        frame = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(past)), "x": past})
        key = jax.random.key(number)
        low, high, moves = interval(key, frame)
        width = np.nan
        if name in STEADY:
            width = np.ptp(interval(key, frame, outlook="long-run", cycle="none")[:2])
        figures.append((low <= means[-MONTH:].mean() <= high, moves, high - low, width))
    covered, moves, width, plain_width = np.mean(figures, axis=0)
    ratio = f", {width / plain_width:.2f} times as wide" if name in STEADY else ""
    of_moving = sum(is_covered for is_covered, is_moving, *_ in figures if is_moving)
    found = f"{round(moves * len(figures))} were found to move, and {of_moving} of those covered"
    print(f"{name}: covered {covered:.1%}{ratio}; {found}", flush=True)


if __name__ == "__main__":
    first, last, *names = sys.argv[1:]
    for name in names or STEADY | MOVING:
        study(name, range(int(first), int(last)))
