"""Macro-replication studies: draw data from a known truth, fit, quantify, score, and repeat."""

from jaxinput.studies.definition import Method, Problem, Study
from jaxinput.studies.result import StudyResult
from jaxinput.studies.running import run

__all__ = ["Method", "Problem", "Study", "StudyResult", "run"]
