"""The factor model's Gibbs sampler beside the textbook's in Numba, under the same prior."""

from mixing import compare_mixing, numba_chains, our_chains, ranks_of, table
from timing import optional, print_title

from jaxinput.inference.methods.factor import gibbs_sampler
from jaxinput.inference.methods.factor_count import normal_scores, rough_loadings
from jaxinput.inference.methods.factor_gibbs import implied_correlations
from jaxinput.inference.methods.factor_prior import DoublePareto
from jaxinput.inference.ranks import rank

SHAPES = [(100, 20, 512), (500, 30, 256)]


def guess(data):
    return rough_loadings(normal_scores([*map(rank, data.T)]), 1)


def main():
    peer = optional("peers.numba_samplers")
    for rows, columns, sweeps in SHAPES:
        print_title(f"Factor Gibbs, {rows} × {columns}")
        data = table(rows, columns)
        sampler = gibbs_sampler(ranks_of(data), guess(data), DoublePareto(scale=1.0))
        contenders = {"jaxinput": our_chains(sampler, sweeps)}
        if peer:
            contenders["Numba"] = numba_chains(peer, peer.factor_chain, data, sweeps)
        compare_mixing(contenders, lambda _, draws: implied_correlations(draws))
