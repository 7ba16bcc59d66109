"""How coverage and width depend on the runs, on published queues and the calibration's problems."""

from typing import Any

import pandas as pd

from jaxinput.notes import Note
from jaxinput.studies import systems
from jaxinput.studies.calibration import problems
from jaxinput.studies.cells import Grid, Row
from jaxinput.studies.definition import Method, Problem, Study
from jaxinput.studies.interval_cell import IntervalCell
from jaxinput.studies.population_cell import FEW_RUNS, LEVEL

_BUDGETS = {
    "regression": (50, 100, 200, 1000),
    "metamodel": (200,),
    "sequential": (3000,),
    "shrinkage": (200, 1000, 3000),
    "adjusted": (200, 1000, 3000),
    "direct": (200, 1000, 3000),
}
_MACROREPS = {False: 10, True: 400}


class BudgetCell(IntervalCell):
    """Its summary says which interval each method is, and how many runs it had."""

    def __init__(self, problem: Problem, rows: int, methods: list[Method]) -> None:
        super().__init__(Study(problem, rows, methods, content_draws=0), problem, rows)

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        rows, notes = super().summarise(records)
        for method in self.trial.methods:
            if method.name in rows and method.budget:
                rows[method.name] = {"interval": method.interval, "runs": method.budget} | rows[
                    method.name
                ]
        return rows, notes


def grid(full: bool) -> Grid:
    every = [_method(interval, runs) for interval, budgets in _BUDGETS.items() for runs in budgets]
    published = [(systems.song_lam_barton(), rows) for rows in (100, 400, 4000)]
    published += [(systems.finite_markov_queue(), 400), (systems.jackson_network(), 400)]
    few = [Method("default"), _method("regression", FEW_RUNS)]
    cells = [BudgetCell(problem, rows, every) for problem, rows in published]
    cells += [BudgetCell(problem, 100, few) for problem in problems()]
    return Grid("few-runs", tuple(cells), _MACROREPS[full], LEVEL)


def _method(interval: str, runs: int) -> Method:
    """One that repeats its draws gets as many of them as two runs each allow."""
    is_repeated = interval in ("shrinkage", "adjusted", "direct")
    effort: dict[str, Any] = {"draws": runs // 2, "replications": 2} if is_repeated else {}
    return Method(f"{interval}, {runs} runs", interval=interval, budget=runs, **effort)
