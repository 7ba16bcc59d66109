"""Sampling a whole vine of ten inputs, with every family in it, beside pyvinecopulib."""

from itertools import cycle

import jax
import numpy as np
from peers import CORES
from timing import compare, optional

import jaxinput as ji

INPUTS, ROWS, PEER_ROWS = 10, 400_000, 40_000
PAIRS = [
    ("gaussian", [0.4]),
    ("student", [0.3, 5.0]),
    ("clayton", [0.8]),
    ("gumbel", [1.3]),
    ("frank", [2.0]),
]


def main():
    if not (pv := optional("pyvinecopulib")):
        return
    structure, cases = pv.RVineStructure.sample(INPUTS, seeds=[1]), cycle(PAIRS)
    matrix, pairs, trees = structure.matrix.astype(int) - 1, {}, [[] for _ in range(INPUTS - 1)]
    for tree, own in enumerate(trees):
        for column, (family, parameters) in zip(range(INPUTS - 1 - tree), cases, strict=False):
            edge = matrix[-1 - column, column], matrix[tree, column], tuple(matrix[:tree, column])
            pairs[edge] = getattr(ji.dependence.Pair, family)(*parameters)
            own.append(pv.Bicop(getattr(pv.BicopFamily, family), 0, np.c_[parameters]))
    theirs = pv.Vinecop.from_structure(structure, pair_copulas=trees)
    ours = ji.InputModel([ji.marginals.Uniform()] * INPUTS, ji.dependence.Vine.from_pairs(pairs))

    def check(found):
        one, other = (np.corrcoef(np.transpose(sample)) for sample in found.values())
        assert abs(one - other).max() < 5 / PEER_ROWS**0.5

    contenders = {
        "jaxinput": (lambda: ours.sample(jax.random.key(0), ROWS), ROWS),
        f"pyvinecopulib, {CORES} threads": (
            lambda: theirs.sample(PEER_ROWS, num_threads=CORES, seeds=[1]),
            PEER_ROWS,
        ),
    }
    compare("A vine of 10 inputs", contenders, "ns a row", check, rounds=3)
