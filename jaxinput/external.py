"""Simulators that JAX does not run: plain Python, any program, or one that is run by hand."""

from jaxinput.simulation.external.program import Program
from jaxinput.simulation.external.python import PythonSimulator
from jaxinput.storage.experiments.exporting import export_experiment
from jaxinput.storage.experiments.offline import read_experiment

__all__ = ["Program", "PythonSimulator", "export_experiment", "read_experiment"]
