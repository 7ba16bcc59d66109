"""The report's findings and tables, in words and numbers that a manager can read."""

import importlib.metadata
import platform

import jax
import numpy as np

from jaxinput.analysis.intervals import span
from jaxinput.analysis.result import MULTIPLES, Result, is_for_the_truth, is_plug_in, quantity
from jaxinput.errors import InputError
from jaxinput.inference.chains import GOOD_R_HAT, Convergence
from jaxinput.inference.checks.evidence import centred_ranks
from jaxinput.inference.posterior import observed_counts
from jaxinput.inference.summary import strongest_pairs
from jaxinput.numerics.arrays import float_type
from jaxinput.report.subject import Band, Subject
from jaxinput.runtime.text import Rows, counted, rounded

_LIBRARIES = ("jaxinput", "jax", "jaxlib", "numpy", "scipy", "matplotlib")
_STRONGEST = 5
_CELLS_SHOWN = 4


def output_finding(result: Result, name: str) -> str:
    output = result[name]
    low, high = output.interval
    estimate = rounded(output.estimate, high - low)
    if not low < high:
        return f"Every run gave {name} as {estimate}."
    between = span(output.interval, output.rough_ends).replace(" to ", " and ")
    subject = f"expected {name}" if result.quantile is None else quantity(result, name)
    if not is_for_the_truth(result) and not is_plug_in(result):
        return (
            f"Averaged over what the data leave possible, the {subject} is {estimate}: between "
            f"{between}, with {result.level * 100:g}% confidence."
        )
    if is_plug_in(result):
        return (
            f"If the inputs are exactly as modelled, the {subject} is {estimate}: between "
            f"{between}, with {result.level * 100:g}% confidence."
        )
    return (
        f"The {subject} is {estimate}, and with {result.level * 100:g}% probability it "
        f"lies between {between}."
    )


def vector_finding(result: Result, name: str, highest: str, count: int) -> str:
    said = f"Each of the {count:,} elements of {name} has an interval of its own."
    return f"{said} The highest is {highest}. {output_finding(result, highest)}"


def more_data_rows(result: Result) -> Rows:
    """Each interval's width now and with more rows, or nothing if no output is in doubt."""
    rows = []
    for name, output in result.items() if is_for_the_truth(result) else ():
        width = output.interval[1] - output.interval[0]
        total = output.input_variance
        total += output.noise_variance
        if width > 0 and output._forecast:
            widths = (width, *map(output.expected_width, MULTIPLES))
            noise = f"{output.noise_variance / total:.0%}" if total > 0 else "not measured"
            rows.append((quantity(result, name), *(rounded(w, width) for w in widths), noise))
    days = next(iter(result.values()))._with_data.days if rows else 0
    later = (f"{times * days:,} days" if days else f"{times} × the rows" for times in MULTIPLES)
    return rows and [("Output", "Width now", *later, "Simulation's part"), *rows]


def influence_rows(subject: Subject, result: Result) -> Rows:
    """The rows that the first output turns on most, with the columns in which they stand out."""
    output = next(iter(result.values()))
    try:
        influence = output.influence
    except InputError:
        return []
    width = output.interval[1] - output.interval[0]
    values = subject.values.astype(float)
    if subject.posterior is None or len(influence) != len(values) or not width > 0:
        return []
    sources = [own for own in subject.posterior.component.sources if own.held]
    labels = [f"{own.name} {row + 1}".strip() for own in sources for row in range(own.held)]
    has_data = ~np.isnan(values).all(axis=0)
    oddness = np.zeros(values.shape)
    oddness[:, has_data] = abs(centred_ranks(values[:, has_data]))
    oddness *= [1 + abs(output.shares[name]) for name in subject.names]

    def line(row: int) -> tuple[str, ...]:
        seen = [at for at in np.argsort(-oddness[row]) if not np.isnan(values[row, at])]
        cells = (f"{subject.names[at]} {values[row, at]:.5g}" for at in sorted(seen[:_CELLS_SHOWN]))
        return labels[row], ", ".join(cells), rounded(output.estimate - influence[row], width / 10)

    leading = np.argsort(-abs(influence))[:_STRONGEST]
    return [("Row", "Its values", "The estimate without it"), *map(line, leading)]


def input_finding(subject: Subject) -> str:
    inputs = counted(len(subject.names), "input")
    if subject.posterior is None or not subject.posterior.rows:
        opening = f"The model has {inputs}"
    else:
        opening = f"The model of {inputs} rests on {counted(subject.posterior.rows, 'row')} of data"
    if subject.correlation is None:
        return f"{opening}."
    first, second = strongest_pairs(subject.correlation, 1)[0]
    low, centre, high = Band.of(subject.correlation[:, first, second])
    if low <= 0 <= high:
        return f"{opening}, and shows no clear link between them."
    return (
        f"{opening}. The strongest link is between {subject.names[first]} and "
        f"{subject.names[second]}, with a correlation of {centre:.2f}."
    )


def column_details(subject: Subject, position: int) -> str:
    if subject.posterior is None:
        return ""
    column = subject.posterior.columns[position]
    mean = rounded(column.mean, float(subject.present(position).std(dtype=float)) / 2)
    missing = f", {column.missing:,} missing" if column.missing else ""
    seen = subject.observed(position)
    count = observed_counts(subject.posterior)[position]
    span = f"{count:,} values from {seen.min():.4g} to {seen.max():.4g}, " if len(seen) else ""
    return f"{span}mean {mean}{missing}; {column.kind}, {column.marginal}"


def correlation_rows(subject: Subject, draws: np.ndarray) -> Rows:
    rows = [("Strongest pairs", "Base correlation", "95% interval")]
    for first, second in strongest_pairs(draws, _STRONGEST):
        low, centre, high = Band.of(draws[:, first, second])
        pair = f"{subject.names[first]} with {subject.names[second]}"
        rows.append((pair, f"{centre:z.2f}", f"{low:z.2f} to {high:z.2f}"))
    return rows if len(draws) > 1 else [row[:2] for row in rows]


def chain_verdict(convergence: Convergence) -> str:
    verdict = "converged" if convergence.converged else "did not converge"
    return (
        f"The chains {verdict}. {convergence} R-hat compares the chains with one another, and "
        f"should be below {GOOD_R_HAT}."
    )


def versions() -> str:
    found = [f"{name} {_version(name)}" for name in _LIBRARIES]
    machine = f"{float_type().name} on {jax.default_backend().upper()}"
    return f"{', '.join(found)}, Python {platform.python_version()}; {machine}"


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"
