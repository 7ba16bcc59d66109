"""``jaxinput fit``."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxinput.cli.options import FitFlags, Json, Seed, with_flag_groups
from jaxinput.cli.printing import print_json, print_text
from jaxinput.cli.reading import ReadFlags
from jaxinput.cli.reporting import Report, check_report, what_was_read, write_report
from jaxinput.errors import InputError
from jaxinput.runtime.text import as_text

if TYPE_CHECKING:
    from jaxinput.inference.columns import Column
    from jaxinput.inference.posterior import Posterior


@with_flag_groups
def fit(
    data: Annotated[Path, Argument(metavar="DATA", help="A table with one column an input.")],
    reading: ReadFlags,
    fitting: FitFlags,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="MODEL.jxi", help="Save the posterior.")
    ] = None,
    report: Report = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Learn a posterior over input models from a table."""
    from jaxinput.cli.sources import MODEL_SUFFIX, fit_table, read_data
    from jaxinput.inference.posterior import summary
    from jaxinput.storage.model_file import save

    if output is not None and output.suffix.lower() != MODEL_SUFFIX:
        raise InputError(f"A model file's name must end in {MODEL_SUFFIX}, and {output} does not.")
    check_report(report)
    table = read_data(data, reading, fitting)
    posterior = fit_table(table, fitting, seed)
    used = what_was_read(table)
    if output is not None:
        save(posterior, output)
    if json:
        print_json(_posterior_content(posterior), posterior.notes)
    else:
        print_text(as_text([*filter(None, [used]), *summary(posterior)]), posterior.notes)
    write_report(
        report, posterior, title=f"Input model of {data.name}", introduction=used, seed=seed
    )


def _posterior_content(posterior: "Posterior") -> dict[str, Any]:
    return {
        "rows": posterior.rows,
        "columns": [_column_content(column) for column in posterior.columns],
        "dependence": posterior.dependence.name,
        **posterior.dependence.content(posterior.names),
        "convergence": posterior.convergence and asdict(posterior.convergence),
    }


def _column_content(column: "Column") -> dict[str, Any]:
    ranking = [asdict(fit) | {"parameters": dict(fit.parameters)} for fit in column.ranking]
    return asdict(column) | {"ranking": ranking}
