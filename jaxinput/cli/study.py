"""``jaxinput study``."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxinput.cli.options import Json, Seed, with_flag_groups
from jaxinput.cli.printing import print_json, print_text
from jaxinput.cli.reading import ReadFlags
from jaxinput.cli.reporting import Report, check_report, write_report
from jaxinput.cli.wording import with_notes_reworded
from jaxinput.errors import InputError
from jaxinput.runtime.text import as_text, printable


@with_flag_groups
def study(
    name: Annotated[
        str,
        Argument(
            metavar="NAME|STUDY.toml", help="A built-in study such as calibration, or your own."
        ),
    ],
    output: Annotated[
        Path,
        Option(
            "-o", "--output", metavar="DIR", help="The study's folder. A rerun resumes from it."
        ),
    ],
    reading: ReadFlags,
    population: Annotated[
        list[Path] | None,
        Option(
            metavar="DATA", help="With calibration: draw data from this table. May be repeated."
        ),
    ] = None,
    macroreps: Annotated[
        int | None, Option(help="The macro-replications of each cell, in place of the study's.")
    ] = None,
    full: Annotated[bool, Option("--full", help="Run a built-in study at its full size.")] = False,
    workers: Annotated[int | None, Option(help="Start this many Dask workers here.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    batch: Annotated[
        int | None, Option(help="The macro-replications that are run and written together.")
    ] = None,
    report: Report = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Draw data from a known truth many times over, and score the intervals."""
    from jaxinput.cli.sources import seed_key
    from jaxinput.cli.study_file import read_study
    from jaxinput.studies.result import blocks
    from jaxinput.studies.running import run

    check_report(report, folder_to_come=output)
    chosen = read_study(Path(name)) if name.lower().endswith(".toml") else name
    sizes: dict[str, Any] = {"macroreps": macroreps, "workers": workers, "batch": batch}
    if not population and reading != ReadFlags():
        raise InputError("The flags for reading a table go with --population.")
    paths = population or []
    is_distinct = len({path.stem for path in paths}) == len(paths)
    tables = {path.stem if is_distinct else str(path): reading.read(path) for path in paths}
    options: dict[str, Any] = {"full": full, "client": scheduler, "populations": tables or None}
    try:
        result = run(seed_key(seed), chosen, output, **options, **sizes)
    except KeyboardInterrupt:
        print(printable(f"Stopped. The same command resumes from {output}."), file=sys.stderr)
        raise
    if json:
        print_json({"summary": result.summary.to_dict("records")}, result.notes)
    else:
        print_text(as_text(blocks(result)), result.notes)
    writer = with_notes_reworded(result).write_report
    write_report(report, writer=writer, title=f"Study: {Path(name).stem}", seed=seed)
