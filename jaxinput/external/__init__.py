"""Simulators that JAX does not run: plain Python, any program, or one that is run by hand."""

from jaxinput.external.exporting import export_experiment
from jaxinput.external.offline import read_experiment
from jaxinput.external.program import Program
from jaxinput.external.python import PythonSimulator

__all__ = ["Program", "PythonSimulator", "export_experiment", "read_experiment"]
