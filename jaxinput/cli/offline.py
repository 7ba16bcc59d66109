"""``jaxinput export`` and ``jaxinput collect``, for a simulator that is run elsewhere."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxinput.cli.findings import print_result
from jaxinput.cli.more_data import MoreDataFlags
from jaxinput.cli.options import FitFlags, Json, Seed, with_flag_groups
from jaxinput.cli.printing import print_json, print_text
from jaxinput.cli.quantify import (
    METHOD_HELP,
    Data,
    Draws,
    Horizon,
    Level,
    OnFailure,
    Replications,
    fit_sources,
    read_on_failure,
    read_sources,
)
from jaxinput.cli.reading import ReadFlags
from jaxinput.cli.reporting import Report, check_report, write_report
from jaxinput.runtime.method_names import DEFAULT_HORIZON

_MODEL = "model.jxi"


@with_flag_groups
def export(
    data: Data,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="A new folder.")],
    reading: ReadFlags,
    fitting: FitFlags,
    horizon: Horizon = DEFAULT_HORIZON,
    draws: Draws = None,
    replications: Replications = None,
    budget: Annotated[
        int | None, Option(help="The runs in all; 200 by default. A larger one adds to the folder.")
    ] = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Write an experiment's inputs, for a simulator that you run yourself."""
    from jaxinput.cli.sources import seed_key
    from jaxinput.external import export_experiment
    from jaxinput.storage.experiments.experiment_file import Exported
    from jaxinput.storage.model_file import save

    posterior: Any = fit_sources(read_sources(data, reading, fitting), fitting, seed)
    written = export_experiment(
        seed_key(seed),
        posterior,
        output,
        horizon,
        draws=draws,
        replications=replications,
        budget=budget,
    )
    save(posterior, output / _MODEL)
    notes = (*posterior.notes, *written)
    if json:
        exported = Exported.read(output)
        sizes = {
            "draws": exported.draws,
            "replications": exported.replications,
            "runs": len(exported.seeds),
        }
        print_json({"output": str(output), **sizes}, notes)
    else:
        print_text(
            f"Wrote the runs that {output / 'runs.csv'} lists. Save their outputs as a table with "
            f"a column 'run', and then use: jaxinput collect {output} OUTPUTS.csv",
            notes,
        )


@with_flag_groups
def collect(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that export wrote.")],
    outputs: Annotated[
        Path, Argument(metavar="OUTPUTS", help="A table with a column run, and one an output.")
    ],
    more_data: MoreDataFlags,
    level: Level = 0.95,
    method: Annotated[str | None, Option(help=METHOD_HELP)] = None,
    on_failure: OnFailure = None,
    report: Report = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Read an exported experiment's outputs, and give each with an honest interval."""
    from jaxinput.cli.sources import load_file
    from jaxinput.external import read_experiment

    check_report(report)
    more_data.check(None)
    meanings = read_on_failure(on_failure)
    result = read_experiment(folder, outputs, level=level, method=method, on_failure=meanings)
    print_result(result, more_data, json)
    if report is not None:
        title = f"Simulation with outputs from {outputs.name}"
        write_report(report, load_file(folder / _MODEL), result, title=title)
