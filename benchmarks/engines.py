"""The factor model's two engines, under the default prior."""

from factor_gibbs import guess
from mixing import compare_mixing, our_chains, ranks_of, table
from timing import print_title

from jaxinput.inference.methods.factor import gibbs_sampler, nuts_sampler

ROWS, COLUMNS = 30, 30


def main():
    print_title(f"The factor engines, {ROWS} × {COLUMNS}")
    data = table(ROWS, COLUMNS)
    given = ranks_of(data), guess(data)
    samplers = {"Gibbs": gibbs_sampler(*given), "NUTS": nuts_sampler(*given)}
    sweeps = {"Gibbs": 512, "NUTS": 128}
    contenders = {name: our_chains(sampler, sweeps[name]) for name, sampler in samplers.items()}
    compare_mixing(contenders, lambda name, draws: samplers[name].monitored(draws))
