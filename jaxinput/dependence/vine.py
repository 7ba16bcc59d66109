"""Regular vines of pair copulas."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.base import Dependence, Scores
from jaxinput.dependence.pairs import Pair
from jaxinput.dependence.vine_structure import Conditional, Edge, VineStructure, VineWiring, as_edge
from jaxinput.errors import InputError
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import stacked
from jaxinput.numerics.streams import standard_normals
from jaxinput.runtime.devices import on_cpu

# Rows go through the vine in blocks, so that a block's conditionals stay in a CPU's cache.
_BLOCK = 4096


class Vine(Dependence):
    """A copula that links inputs pair by pair, each pair with a family of its own.

    The first tree of links joins inputs directly, and each later tree joins pairs given other
    inputs. Build one with ``from_pairs``. A model that has it offers ``log_prob`` for continuous
    inputs only, and neither ``given`` nor ``correlation``. Its Rosenblatt transform takes the
    inputs in the vine's own order of sampling.

    Args:
        wiring: The structure, as arrays, so that vines of one size share a compiled program.
        pairs: The links, with an entry an edge, tree by tree.
    """

    wiring: VineWiring
    pairs: Pair

    @staticmethod
    def from_pairs(pairs: Mapping[Any, Pair]) -> "Vine":
        """Build a vine from its links.

        Args:
            pairs: A ``Pair`` for each ``(first, second)`` or ``(first, second, given)``, by
                position. Give whole trees. Beyond the last one given, inputs are conditionally
                independent.

        Returns:
            The dependence.

        Raises:
            InputError: If the keys are not the edges of a regular vine.

        Example:
            >>> Pair = ji.dependence.Pair
            >>> links = {(0, 1): Pair.clayton(2), (1, 2): Pair.gaussian(0.5)}
            >>> ji.dependence.Vine.from_pairs(links).dimension
            3
        """
        listed = list(pairs.values()) if isinstance(pairs, Mapping) else []
        if not listed or not all(isinstance(pair, Pair) for pair in listed):
            raise InputError("A vine takes a dict of pairs, such as {(0, 1): Pair.clayton(2)}.")
        structure = VineStructure.from_edges(pairs)
        given = dict(zip(map(as_edge, pairs), listed, strict=True))
        turned = [
            given[edge] if edge in given else given[Edge(edge[1], edge[0], edge[2])].swapped()
            for edge in structure.edges
        ]
        return Vine(VineWiring.of(structure), stacked(turned))

    def to_pairs(self) -> dict[Edge, Pair]:
        """List the vine's links.

        Returns:
            A ``Pair`` for each edge, as ``from_pairs`` takes them.
        """
        known: list[Conditional] = [(position, frozenset()) for position in range(self.dimension)]
        pairs = jax.tree.map(np.asarray, self.pairs)
        by_edge = {}
        for place, (one, other) in enumerate(np.asarray(self.wiring.routes)[:, :2]):
            edge = Edge(known[one][0], known[other][0], tuple(sorted(known[one][1])))
            by_edge[edge] = jax.tree.map(lambda leaf, place=place: to_device(leaf[place]), pairs)
            known += edge.gives
        return by_edge

    @property
    def dimension(self) -> int:
        return self.wiring.deepest.shape[-1]

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        noise = standard_normals(key, (self.dimension, horizon * replications))
        return self.from_noise(noise).reshape(self.dimension, horizon, replications)

    def from_noise(self, noise: Scores) -> Scores:
        routes = self.wiring.routes
        is_read = jnp.zeros(self.dimension + 2 * len(routes), bool).at[routes[:, :2]].set(True)
        # A conditional that no edge reads is left to the cheapest pair, a Gaussian one of 0.
        others = jax.tree.map(lambda leaf: leaf * is_read[routes[:, 3]], self.pairs.swapped())

        def step(pairs: tuple[Pair, Pair], level: Array, second: Array) -> tuple[Array, Array]:
            first = pairs[0].inverse(level, second)
            return first, pairs[1].conditional(second, first)

        return _in_blocks(
            partial(self.wiring.backwards, step, settings=(self.pairs, others)), noise
        )

    def to_noise(self, scores: Scores) -> Scores:
        def block(scores: Scores) -> Scores:
            slots = self.wiring.deepest
            firsts = self._along_edges(Pair.conditional, scores)
            places = jnp.minimum(slots, (slots + self.dimension) // 2)
            return jnp.concatenate([scores, firsts])[places]

        return _in_blocks(block, scores)

    def log_density(self, scores: Scores) -> Array:
        return _in_blocks(lambda block: self._along_edges(Pair.log_density, block).sum(0), scores)

    def _along_edges(self, measure: Callable[..., Array], scores: Scores) -> Array:
        def step(pair: Pair, first: Array, second: Array) -> tuple[Array, ...]:
            both = pair.conditional(first, second), pair.swapped().conditional(second, first)
            return *both, measure(pair, first, second)

        return self.wiring.forwards(step, scores, self.pairs)


def _in_blocks(function: Callable[[Scores], Array], scores: Scores) -> Array:
    inputs, rows = scores.shape
    count = math.ceil(rows / _BLOCK)
    if count <= 1 or not on_cpu():
        return function(scores)
    blocks = jnp.pad(scores, ((0, 0), (0, -rows % count))).reshape(inputs, count, -1)
    results = jax.lax.map(function, blocks.swapaxes(0, 1))
    return jax.lax.collapse(jnp.moveaxis(results, 0, -2), -2)[..., :rows]
