"""The studies that come with the library."""

import importlib

from jaxinput.errors import check_choice
from jaxinput.studies.cells import Grid

# Each module has ``grid(full)``, and is loaded only when it is asked for.
BUILT_IN = {
    "calibration": "jaxinput.studies.calibration",
    "few-runs": "jaxinput.studies.few_runs",
    "akcay-biller": "jaxinput.studies.papers.akcay_biller",
    "biller-corlu": "jaxinput.studies.papers.biller_corlu",
    "intermittent": "jaxinput.studies.papers.intermittent",
    "xie-sun-li": "jaxinput.studies.papers.xie_sun_li",
}


def built_in(name: str, full: bool) -> Grid:
    check_choice("study", name, BUILT_IN)
    return importlib.import_module(BUILT_IN[name]).grid(full)
