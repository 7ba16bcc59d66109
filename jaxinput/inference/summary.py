"""How a fitted dependence reads in a terminal or a notebook, and its chains for other tools."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxinput.errors import InputError
from jaxinput.runtime.text import Block, counted

_MOST_LISTED = 40
_LARGEST_MATRIX = 10


def loading_blocks(names: Sequence[str], matrix: np.ndarray) -> list[Block]:
    shown = matrix[:_MOST_LISTED, :_LARGEST_MATRIX]
    carried = (matrix**2).mean(axis=0)
    rows = [
        ("factor", *(f" {place + 1}" for place in range(shown.shape[1]))),
        *((names[i], *(f"{r: z.2f}" for r in row)) for i, row in enumerate(shown)),
        ("variance carried", *(f" {share:.0%}" for share in carried[:_LARGEST_MATRIX])),
    ]
    return [f"Loadings on {counted(len(carried), 'factor')}, as principal axes:", rows]


def correlation_blocks(names: Sequence[str], draws: np.ndarray) -> list[Block]:
    mean = draws.mean(axis=0)
    if len(names) <= _LARGEST_MATRIX:
        rows = [(name, *(f"{r: z.2f}" for r in mean[i])) for i, name in enumerate(names)]
        return ["Base correlation, posterior mean:", [("", *names), *rows]]
    rows = [("column", "with", "mean", "95% interval")]
    for i, j in strongest_pairs(draws, _LARGEST_MATRIX):
        low, high = np.quantile(draws[:, i, j], [0.025, 0.975])
        rows.append((names[i], names[j], f"{mean[i, j]: z.2f}", f"{low:z.2f} to {high:z.2f}"))
    return ["Strongest base correlations:", rows]


def strongest_pairs(draws: np.ndarray, count: int) -> list[tuple[int, int]]:
    firsts, seconds = np.triu_indices(draws.shape[-1], 1)
    order = np.argsort(-np.abs(draws.mean(axis=0)[firsts, seconds]), kind="stable")[:count]
    return list(zip(firsts[order].tolist(), seconds[order].tolist(), strict=True))


def as_arviz(pairs: list[tuple[str, str]], chains: np.ndarray) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise InputError(
            "ArviZ is not installed. Install jaxinput's arviz extra, or run: pip install arviz"
        ) from error
    groups: Any = {"posterior": {"correlation": chains.astype(float)}}
    axes: Any = {
        "coords": {"pair": [" with ".join(pair) for pair in pairs]},
        "dims": {"correlation": ["pair"]},
    }
    # Before version 1, each group was a keyword.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **axes)
    return arviz.from_dict(groups, **axes)
