"""Put the findings, plots and notes on one page that needs no other file."""

from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from jaxinput.analysis.result import (
    Result,
    advice,
    basis,
    contrast,
    effort,
    is_plug_in,
    output_rows,
    overload_lines,
)
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.notes import by_severity
from jaxinput.report import canvas, wording
from jaxinput.report.arrival_plots import clocks_of, plot_arrivals
from jaxinput.report.column_plots import column_figure
from jaxinput.report.correlation_plots import correlation_figure, plot_chains
from jaxinput.report.network_plots import bottleneck_of, plot_network
from jaxinput.report.pair_plots import pair_figure, strong_pairs
from jaxinput.report.result_plots import plot_interval, plot_shares
from jaxinput.report.series_plots import autocorrelation_figure, most_autocorrelated
from jaxinput.report.subject import MOST_COLUMNS, ColumnFit, Subject
from jaxinput.runtime.cores import in_background
from jaxinput.runtime.files import PathLike, atomic_writer
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.progress import with_progress
from jaxinput.runtime.text import printable
from jaxinput.simulation.outputs import breakdowns, vectors

# Further columns go to an appendix, and further outputs only into the table.
_LEADING_COLUMNS = 12
_PLOTTED_OUTPUTS = 12


@lenient
def write(
    path: PathLike,
    posterior: Posterior | InputModel,
    result: Result | None = None,
    *,
    title: str | None = None,
    introduction: str | None = None,
    truth: Mapping[str, float] | None = None,
    seed: int | None = None,
    command: str | None = None,
) -> None:
    """Write a report as one HTML file that works offline and prints well.

    Every output is in its table, and the first 12 are plotted. With more than 12 columns, the 12
    with the largest shares in the first output lead, or else the first 12, and the rest go to an
    appendix. At most 200 columns are plotted. An ``InputModel`` has no data, so its page has no
    bands, Q-Q plots, autocorrelations or chains.

    Args:
        path: Where to write it.
        posterior: What ``ji.fit`` returned, an ``InputModel``, or a batch of them.
        result: What ``ji.quantify`` found under it. Without one, the page is of the inputs alone.
        title: The page's heading.
        introduction: A paragraph to go under the heading.
        truth: Outputs' true values by name, where they are known, to mark beside their intervals.
        seed: The seed of the keys that were used, for the record.
        command: The command or script that was run, for the record.

    Raises:
        InputError: If the file cannot be written, or ``truth`` names an unknown output.
    """
    subject = Subject(posterior)
    if result is not None and not isinstance(result, Result):
        raise InputError(f"Give the result that quantify returns, not a {type(result).__name__}.")
    for name in truth or ():
        check_choice("output", name, result or ())
    with canvas.page_style():
        outputs = _output_sections(result, truth or {}) if result else {}
        inputs = _input_sections(subject, result)
    page = template("page.html").render(
        title=title or ("Simulation report" if result else "Input model report"),
        introduction=introduction,
        notes=by_severity([*subject.source.notes, *(result.notes if result else ())]),
        result=outputs,
        inputs=inputs,
        seed=seed,
        command=command,
        versions=wording.versions(),
    )
    with atomic_writer(path) as file:
        file.write(page.encode())


def _output_sections(result: Result, truth: Mapping[str, float]) -> dict[str, Any]:
    def section(name: str) -> dict[str, Any]:
        output = result[name]
        uncertain = not is_plug_in(result) and output.interval[0] < output.interval[1]
        shared = uncertain and any(output.shares.values())
        return {
            "name": name,
            "finding": wording.output_finding(result, name),
            "interval": _svg(plot_interval(result, name, truth=truth.get(name))),
            "basis": uncertain and basis(output),
            "contrast": uncertain and contrast(output),
            "advice": shared and advice(output),
            "shares": shared and _svg(plot_shares(result, name)),
        }

    def band(name: str, elements: dict[str, str]) -> dict[str, Any]:
        highest = max(elements.values(), key=lambda element: result[element].estimate)
        finding = wording.vector_finding(result, name, highest, len(elements))
        return section(highest) | {
            "finding": finding,
            "interval": _svg(plot_interval(result, name)),
        }

    # A vector stands where its first element does.
    found = {name: own for name, own in vectors(result).items() if name not in result}
    owners = {element: name for name, own in found.items() for element in own.values()}
    wholes = (owners.get(name, name) for name in result if name not in breakdowns(result))
    plotted = list(dict.fromkeys(wholes))[:_PLOTTED_OUTPUTS]
    return {
        "outputs": [
            band(name, found[name]) if name in found else section(name) for name in plotted
        ],
        "bottleneck": (bottleneck := bottleneck_of(result)),
        "network": bottleneck and _svg(plot_network(result)),
        "table": len(result) > 1 and output_rows(result),
        "more_data": wording.more_data_rows(result),
        "effort": " ".join([*overload_lines(result), effort(result)]),
    }


def _input_sections(subject: Subject, result: Result | None) -> dict[str, Any]:
    positions, ranked_by = _shown_columns(subject, result)
    fits = in_background(lambda: subject.fits(positions))
    posterior = subject.posterior
    draws = subject.correlation
    convergence = posterior and posterior.convergence
    pairs = strong_pairs(subject, sorted(positions))
    series = most_autocorrelated(subject, sorted(positions))
    sections = {
        "finding": wording.input_finding(subject),
        "count": len(subject.names),
        "rows": posterior and posterior.rows,
        "empirical": posterior and any(c.marginal == "empirical" for c in posterior.columns),
        "ranked_by": ranked_by,
        "influence": result and wording.influence_rows(subject, result),
        "arrivals": posterior and clocks_of(posterior) and _svg(plot_arrivals(posterior)),
        "pairs": pairs and _svg(pair_figure(subject, pairs)),
        "series": series and _svg(autocorrelation_figure(subject, series)),
    }
    if draws is not None:
        sections["heat_map"] = _svg(correlation_figure(subject, draws, sorted(positions)))
        sections["strongest"] = wording.correlation_rows(subject, draws)
    if posterior and convergence:
        sections["verdict"] = wording.chain_verdict(convergence)
        # The chains of a single series have no correlation between columns to show.
        if draws is not None and np.ptp(draws, axis=0).max() > 1e-5:
            sections["chains"] = _svg(plot_chains(posterior))
    cards = _column_cards(subject, fits())
    return sections | {"leading": cards[:_LEADING_COLUMNS], "appendix": cards[_LEADING_COLUMNS:]}


def _column_cards(subject: Subject, fits: Sequence[ColumnFit]) -> list[dict[str, Any]]:
    cards = []
    for fit in with_progress(fits, len(fits), "Drawing the report"):
        size = (4.4, 1.75) if len(cards) < _LEADING_COLUMNS else (3.2, 1.25)
        plot = _svg(column_figure([fit], *size))
        details = wording.column_details(subject, subject.position(fit.name))
        cards.append({"name": fit.name, "details": details, "plot": plot})
    return cards


def _shown_columns(subject: Subject, result: Result | None) -> tuple[Sequence[int], str | None]:
    """Of many columns, those that matter most to the first output come first. It is named."""
    positions = range(len(subject.names))
    if result and len(positions) > _LEADING_COLUMNS:
        name, output = next(iter(result.items()))
        if any(output.shares.values()):
            shares = [abs(output.shares.get(column, 0)) for column in subject.names]
            return sorted(positions, key=lambda position: -shares[position])[:MOST_COLUMNS], name
    return positions[:MOST_COLUMNS], None


def _svg(figure: Any) -> Markup:
    return Markup(canvas.as_svg(figure))


def template(name: str) -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("jaxinput.report", "."),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template(name)
