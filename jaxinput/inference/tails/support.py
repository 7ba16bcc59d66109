"""How a posterior's draws divide among copulas, counted on the host without making any."""

from typing import TYPE_CHECKING, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxinput.inference.tails.vine import VineDraws

if TYPE_CHECKING:
    from jaxinput.inference.tails.posterior import TailPosterior

_TRIALS = 400


def _trial_shares(posterior: "TailPosterior") -> list[tuple[int, np.ndarray]]:
    """For each completion, (rows, trials) weights on which to count what the draws choose."""
    completions, generator = len(posterior.parts[0].gains), np.random.default_rng(0)
    shape = completions, len(posterior.rows), _TRIALS // completions
    weights = generator.standard_exponential(shape, np.float32)
    return list(enumerate(weights / weights.sum(axis=1, keepdims=True)))


def leader_support(posterior: "TailPosterior") -> float:
    """The share of draws that are of the point estimate's model."""
    if len(posterior.parts) == 1:
        return 1.0
    on_host = jax.tree.map(np.asarray, posterior)
    return 1 - float(np.mean([on_host.is_overtaken(*each) for each in _trial_shares(posterior)]))


def kind_support(posterior: "TailPosterior") -> Float[np.ndarray, "edges kinds"]:
    """The share of the vine's draws in which each edge takes each of its kinds."""
    gains = np.asarray(cast(VineDraws, posterior.vine).gains)
    best = np.hstack([(gains[n] @ shares).argmax(axis=1) for n, shares in _trial_shares(posterior)])
    return (best[:, None] == np.arange(gains.shape[2])[:, None]).mean(axis=-1)
