"""The command's first and later runs, beside importing JAX and adding two arrays."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import print_ratios, seconds

YAZ = Path(__file__).absolute().parents[2] / "shared" / "data" / "yaz_target.csv"
BASELINE = "import jax.numpy as jnp; print(jnp.arange(3) + jnp.arange(3))"
ROUNDS = 2


def one_round(arguments):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        printed = []

        def run(*words):
            command = [sys.executable, *words]
            printed.append(
                subprocess.check_output(command, env=environment, stderr=subprocess.PIPE)
            )

        times = [seconds(partial(run, "-m", "jaxinput", *arguments)) for _ in range(2)]
        assert printed[0] == printed[1], "the cache changed the result"
        return np.median([seconds(partial(run, "-c", BASELINE)) for _ in range(3)]), *times


def main():
    for arguments in (["demo"], ["quantify", YAZ, "--sim", "inventory"]):
        if YAZ in arguments and not YAZ.exists():
            print(f"Skipping {YAZ.name}: it is not in ../shared/data.")
            continue
        print("jaxinput", arguments[0])
        times = np.transpose([one_round(arguments) for _ in range(ROUNDS)])
        costs = dict(zip(("import JAX and add", "first run", "later run"), times, strict=True))
        print_ratios(costs, "s", ours="import JAX and add")
