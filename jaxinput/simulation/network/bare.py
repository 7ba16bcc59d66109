"""Run a network on given rows, outside any runner."""

from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from jaxinput.errors import InputError
from jaxinput.numerics.arrays import is_traced
from jaxinput.runtime.compiling import full_jit
from jaxinput.runtime.text import default_names
from jaxinput.simulation.base import Keys, Outputs, Runs
from jaxinput.simulation.network.bound import BoundNetwork, bind
from jaxinput.simulation.network.description import Description, InputColumns


def run_bare(given: Description, kind: type[BoundNetwork], keys: Keys, inputs: Runs) -> Outputs:
    """Run on an array whose columns have no names. Under ``jit``, a run that fails gives NaN."""
    with jax.ensure_compile_time_eval():
        system, _ = bind(given, InputColumns(default_names(len(inputs))), kind)
    return OrderedDict(run_growing(system, keys, inputs))


def run_growing(system: BoundNetwork, keys: Keys, inputs: Runs, by_customer: bool = False) -> Any:
    """The outputs, or else the ``Customers``, of runs on just these rows, with room enough."""
    system = system.with_fields(spare_blocks=0)
    while True:
        outputs, readings = _observe(system, keys, inputs, by_customer)
        if is_traced(readings["status"]):
            return outputs
        larger = system.grown(readings)
        if larger is None or larger.blocks > 1:
            break
        system = larger
    for reason, failed in system.faults(readings).items():
        if np.any(failed):
            hint = "" if larger is None else " Use quantify, which draws more."
            raise InputError(f"The run failed: {reason}.{hint}")
    return outputs


@full_jit
def _observe(system: BoundNetwork, keys: Keys, inputs: Runs, by_customer: bool) -> Any:
    return system.customers(keys, inputs) if by_customer else system.observe(keys, inputs)
