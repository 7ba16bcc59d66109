"""The report as one HTML page, and its plots as matplotlib figures."""

from jaxinput.report.arrival_plots import plot_arrivals
from jaxinput.report.column_plots import plot_columns
from jaxinput.report.correlation_plots import plot_chains, plot_correlation
from jaxinput.report.network_plots import plot_network
from jaxinput.report.page import write
from jaxinput.report.pair_plots import plot_pairs
from jaxinput.report.result_plots import plot_interval, plot_shares
from jaxinput.report.series_plots import plot_autocorrelation

__all__ = [
    "plot_arrivals",
    "plot_autocorrelation",
    "plot_chains",
    "plot_columns",
    "plot_correlation",
    "plot_interval",
    "plot_network",
    "plot_pairs",
    "plot_shares",
    "write",
]
