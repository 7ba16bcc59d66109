"""Find the cycle that a history's rows follow, such as the week."""

from collections.abc import Iterable

import numpy as np
from scipy.special import fdtrc

_LEAST_CYCLES = 4
_LONGEST = 168
_NEIGHBOURS = 8


def shown_cycle(ranks: np.ndarray, lengths: Iterable[int], false_alarms: float) -> int | None:
    """The longest of these cycles that the centred ranks show, beyond what a shorter one does.

    A cycle puts sharp peaks in the periodogram at its harmonics, and each is set against the
    frequencies beside it. Drift and autocorrelation raise those too, so they pass for no cycle.
    """
    series = np.column_stack([ranks, ranks.sum(axis=1)]) if ranks.shape[1] > 1 else ranks
    usable = {n for n in lengths if 1 < n <= min(_LONGEST, len(ranks) // _LEAST_CYCLES)}
    for length in sorted(usable, reverse=True):
        cycles = len(series) // length
        whole = series[-cycles * length :]
        power = np.abs(np.fft.fft(whole - whole.mean(axis=0), axis=0)) ** 2
        harmonics = np.arange(1, length // 2 + 1)
        for shorter in (n for n in usable if n < length and not length % n):
            harmonics = harmonics[harmonics * shorter % length > 0]
        reach = np.arange(1, min(_NEIGHBOURS, cycles - 1) + 1)
        beside = (cycles * harmonics[:, None] + np.append(-reach, reach)) % len(power)
        ratios = power[cycles * harmonics] / (power[beside].mean(axis=1) + 1e-12)
        # The highest frequency has half the freedom of the others.
        freedom = np.where(2 * harmonics == length, 1, 2)[:, None]
        chances = fdtrc(freedom, 2 * freedom * len(reach), ratios)
        if chances.min() * chances.size < false_alarms:
            return length
    return None
