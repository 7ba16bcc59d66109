"""The report as one HTML page, and its plots as matplotlib figures.

No plot needs a display, imports ``pyplot`` or changes a matplotlib setting. Names are drawn as
written, so dollar signs make no formula, and a long one loses its middle. Outside the page, a
script that matplotlib's default font lacks needs a font set in ``rcParams``.
"""

from jaxinput.report.backtest_page import plot_backtest
from jaxinput.report.column_plots import plot_columns
from jaxinput.report.dependence_plots import plot_chains, plot_correlation, plot_pairs
from jaxinput.report.log_plots import plot_observed
from jaxinput.report.page import write
from jaxinput.report.result_plots import plot_interval, plot_network, plot_shares
from jaxinput.report.time_plots import plot_arrivals, plot_autocorrelation

__all__ = [
    "plot_arrivals",
    "plot_autocorrelation",
    "plot_backtest",
    "plot_chains",
    "plot_columns",
    "plot_correlation",
    "plot_interval",
    "plot_network",
    "plot_observed",
    "plot_pairs",
    "plot_shares",
    "write",
]
