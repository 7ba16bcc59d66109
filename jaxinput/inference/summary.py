"""How a posterior reads in a terminal or a notebook, and its chains for other tools."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxinput.dependence.factor import Factor
from jaxinput.errors import InputError
from jaxinput.inference.families.candidates import ranking_blocks
from jaxinput.text import Block, counted

if TYPE_CHECKING:
    from jaxinput.inference.posterior import Posterior

_MOST_LISTED = 40
_LARGEST_MATRIX = 10


def summary(posterior: "Posterior") -> list[Block]:
    inputs = len(posterior.names)
    blocks: list[Block] = [
        f"Fitted {counted(inputs, 'input')} from {counted(posterior.rows, 'row')}, "
        f"with {posterior.dependence.name} dependence and {posterior.scheme} draws.",
        [("column", "kind", "missing", "mean", "marginal")]
        + [
            (column.name, column.kind, str(column.missing), f"{column.mean:.5g}", column.marginal)
            for column in posterior.columns[:_MOST_LISTED]
        ],
    ]
    if inputs > _MOST_LISTED:
        blocks.append(f"… and {counted(inputs - _MOST_LISTED, 'more column')}.")
    blocks += ranking_blocks({c.name: c.ranking for c in posterior.columns[:_MOST_LISTED]})
    blocks += posterior.dependence.blocks(posterior.names)
    if posterior.dependence.name == "factor":
        blocks += _loading_blocks(posterior)
    elif inputs > 1 and (posterior.convergence or posterior.dependence.name == "gaussian"):
        blocks += _correlation_blocks(posterior)
    if posterior.convergence is not None:
        blocks.append(str(posterior.convergence))
    return blocks


def loadings(posterior: "Posterior") -> np.ndarray:
    """A factor model's point estimate, as (inputs, factors)."""
    return np.asarray(cast(Factor, posterior.model.dependence).loadings, dtype=float)


def _loading_blocks(posterior: "Posterior") -> list[Block]:
    matrix = loadings(posterior)
    shown, carried = matrix[:_MOST_LISTED, :_LARGEST_MATRIX], (matrix**2).mean(axis=0)
    rows = [
        ("factor", *(f" {place + 1}" for place in range(shown.shape[1]))),
        *((posterior.names[i], *(f"{r: z.2f}" for r in row)) for i, row in enumerate(shown)),
        ("variance carried", *(f" {share:.0%}" for share in carried[:_LARGEST_MATRIX])),
    ]
    return [f"Loadings on {counted(len(carried), 'factor')}, as principal axes:", rows]


def _correlation_blocks(posterior: "Posterior") -> list[Block]:
    names, draws = posterior.names, np.asarray(posterior.correlation)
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


def pair_chains(posterior: "Posterior") -> tuple[list[tuple[str, str]], np.ndarray]:
    """The pairs of names, and their base correlations as (chains, draws, pairs)."""
    if posterior.convergence is None or len(posterior.names) < 2:
        raise InputError(
            "This fit has no chains to show, since it had no correlation to estimate. Fit two or "
            "more columns that vary, with Gaussian dependence."
        )
    names = posterior.names
    firsts, seconds = np.triu_indices(len(names), 1)
    draws = np.asarray(posterior.correlation)[:, firsts, seconds]
    pairs = [(names[i], names[j]) for i, j in zip(firsts, seconds, strict=True)]
    return pairs, draws.reshape(posterior.convergence.chains, -1, len(pairs))


def as_arviz(posterior: "Posterior") -> Any:
    pairs, chains = pair_chains(posterior)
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
