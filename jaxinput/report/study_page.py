"""Put a study's scores on one page that needs no other file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxinput.report import canvas
from jaxinput.report.page import write_page
from jaxinput.runtime.files import PathLike

_COLOURS = (canvas.FITTED, canvas.USUAL, "#3d8b5f", canvas.FAINT, "#8a5aa8", "#b89a1c")
_MARKERS = "osD^vP"
_TITLES = {
    "width_ratio": "Width over the estimates' scores range",
    "content": "Probability content",
    "mape": "MAPE, %",
    "mse": "MSE",
}
_SHOWN_WITH_COVERAGE = ("coverage", "width_ratio", "content", "mape")


def write_study_page(
    path: PathLike, summary: pd.DataFrame, level: float | None, **words: Any
) -> None:
    with canvas.page_style():
        figures = (_against_runs if "interval" in summary else _figures)(summary, level)
        plots = [(canvas.as_svg(plot), text) for plot, text in figures]
    write_page(path, "study_page.html", plots=plots, **words)


def _figures(summary: pd.DataFrame, level: float | None) -> Iterator[tuple[Figure, str]]:
    """Two measures side by side, with a line for each cell and a mark for each method."""
    measures = [name for name in summary.columns if f"{name}_se" in summary]
    if "coverage" in measures:
        hidden = {"too_low", "width", "mse", *_SHOWN_WITH_COVERAGE}
        shown = [name for name in _SHOWN_WITH_COVERAGE if name in measures]
        measures = shown + [name for name in measures if name not in hidden]
    labels = summary.iloc[:, : list(summary.columns).index("method")]
    named = summary.assign(cell=[_cell_name(row) for row in labels.to_dict("records")])
    for first in range(0, len(measures), 2):
        pair = measures[first : first + 2]
        rows = named.dropna(subset=pair, how="all")
        cells = list(dict.fromkeys(rows["cell"]))
        figure = canvas.new_figure(canvas.PAGE_WIDTH, 1.1 + 0.27 * len(cells))
        panels = figure.subplots(1, len(pair), sharey=True, squeeze=False)[0]
        for axes, measure in zip(panels, pair, strict=True):
            _panel(canvas.tidy(axes), rows, cells, measure, level)
        panels[0].set_yticks(range(len(cells)), cells, **canvas.PLAIN)
        panels[0].set_ylim(len(cells) - 0.5, -0.5)
        canvas.legend(figure, panels[0], 5)
        yield figure, " and ".join(map(_title, pair))


def _against_runs(summary: Any, level: float | None) -> Iterator[tuple[Figure, str]]:
    """Coverage and width, with a line for each interval. Cells with one budget get marks."""
    has_lines = summary.groupby(["problem", "rows"])["runs"].transform("nunique") > 1
    for (problem, rows), cell in summary[has_lines].groupby(["problem", "rows"], sort=False):
        figure = canvas.new_figure(canvas.PAGE_WIDTH, 2.7)
        title = f"{problem}, {rows} rows"
        for axes, measure in zip(figure.subplots(1, 2), ("coverage", "width"), strict=True):
            for number, (interval, scores) in enumerate(cell.groupby("interval", sort=False)):
                errors = 2 * scores[f"{measure}_se"].fillna(0)
                axes.errorbar(scores["runs"], scores[measure], errors, **_style(number, interval))
            axes.set_xscale("log")
            budgets = cell["runs"].dropna().unique()
            axes.set_xticks(budgets, [f"{n:,.0f}" for n in budgets])
            axes.minorticks_off()
            canvas.caption(canvas.tidy(axes), f"{_title(measure)}: {title}", "runs")
        if level:
            figure.axes[0].axhline(level, lw=0.8, **canvas.DASHED)
        canvas.legend(figure, figure.axes[0], 6)
        yield figure, f"Coverage and width against runs for {title}"
    if not has_lines.all():
        yield from _figures(summary.loc[~has_lines], level)


def _panel(
    axes: Axes, rows: pd.DataFrame, cells: list[str], measure: str, level: float | None
) -> None:
    methods = list(rows.groupby("method", sort=False))
    for number, (method, scores) in enumerate(methods):
        shift = 0.6 * ((number + 0.5) / len(methods) - 0.5)
        places = np.array([cells.index(cell) for cell in scores["cell"]]) + shift
        errors = 2 * np.nan_to_num(scores[f"{measure}_se"])
        style = _style(number, method)
        axes.errorbar(scores[measure], places, xerr=errors, linestyle="none", **style)
        if (published := f"{measure}_published") in scores:
            axes.plot(scores[published], places, "|", color=style["color"], ms=7)
    for place in range(0, len(cells), 2):
        axes.axhspan(place - 0.5, place + 0.5, color=canvas.RULE, alpha=0.2, lw=0)
    if aim := {"coverage": level, "content": level, "width_ratio": 1}.get(measure):
        axes.axvline(aim, lw=0.8, **canvas.DASHED)
    canvas.number_ticks(axes.xaxis, 6)
    canvas.caption(axes, _title(measure))


def _style(number: int, method: Any) -> dict[str, Any]:
    colour = _COLOURS[number % len(_COLOURS)]
    marker = _MARKERS[number % len(_MARKERS)]
    label = canvas.label(str(method))
    return {"color": colour, "marker": marker, "ms": 3.5, "lw": 0.8, "label": label}


def _title(measure: str) -> str:
    return _TITLES.get(measure, measure.replace("_", " ").capitalize())


def _cell_name(labels: dict[Any, Any]) -> str:
    parts = (
        canvas.label(value) if isinstance(value, str) else f"{name} {value:g}"
        for name, value in labels.items()
        if not pd.isna(value)
    )
    return ", ".join(parts)
