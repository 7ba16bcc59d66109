"""Put a catalogue's targets, verdicts and backtest on one page that needs no other file."""

from markupsafe import Markup

from jaxinput.intermittent import backtesting, result
from jaxinput.report import canvas, wording
from jaxinput.report.page import template
from jaxinput.report.plan_plots import evidence_figure
from jaxinput.runtime.files import PathLike, atomic_writer

_LISTED_ITEMS = 100


def write_plan_page(
    path: PathLike,
    plan: result.Plan,
    backtest: backtesting.Backtest | None,
    *,
    title: str,
    seed: int,
    command: str,
) -> None:
    with canvas.page_style():
        figure = evidence_figure(plan)
        plot = figure and Markup(canvas.as_svg(figure))
    listed = result.leading_items(plan, _LISTED_ITEMS)
    page = template("plan_page.html").render(
        title=title,
        finding=result.finding(plan),
        evidence=result.evidence(plan),
        plan=plan,
        evidence_plot=plot,
        listed=listed,
        rows=result.item_rows(listed),
        backtest=backtest and backtesting.summary(backtest),
        seed=seed,
        command=command,
        versions=wording.versions(),
    )
    with atomic_writer(path) as file:
        file.write(page.encode())
