"""``jaxinput quantify``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxinput.cli.findings import print_comparison, print_result
from jaxinput.cli.more_data import MoreDataFlags
from jaxinput.cli.options import FitFlags, Json, Seed, with_flag_groups
from jaxinput.cli.reading import ReadFlags
from jaxinput.cli.reporting import Report, check_report, what_was_read, write_report
from jaxinput.cli.simulator_flags import SimulatorFlags
from jaxinput.errors import InputError
from jaxinput.notes import INTERRUPTED
from jaxinput.runtime.method_names import DEFAULT_HORIZON, DEFAULT_INTERVAL, INTERVAL_METHODS
from jaxinput.runtime.text import listing

if TYPE_CHECKING:
    from jaxinput.inference.posterior import Posterior
    from jaxinput.models.input_model import InputModel

Data = Annotated[
    list[Path],
    Argument(
        metavar="DATA|MODEL.jxi",
        help="A table, a file saved by fit or a specification; or several independent ones.",
    ),
]
METHOD_HELP = (
    f"One of {', '.join(INTERVAL_METHODS)}. By default the first or, for few runs, the second."
)
Horizon = Annotated[
    Any,
    Option(
        parser=lambda given: given,
        metavar="ROWS|TIME",
        help="The rows in a run, or a time such as 5d.",
    ),
]
Draws = Annotated[
    int | None, Option(help="The input models drawn from the posterior; 1000 by default.")
]
Replications = Annotated[int | None, Option(help="The runs under each draw. Chosen by default.")]
Budget = Annotated[int | None, Option(help="The most runs in all. About 100 give an interval.")]
OnFailure = Annotated[
    list[str] | None,
    Option(
        metavar="[OUTPUT=]VALUE",
        help="The number that a failed run counts as, or drop. May be repeated.",
    ),
]
Level = Annotated[float, Option(help="The probability that an interval should hold.")]


@with_flag_groups
def quantify(
    data: Data,
    simulator: SimulatorFlags,
    more_data: MoreDataFlags,
    reading: ReadFlags,
    fitting: FitFlags,
    horizon: Horizon = DEFAULT_HORIZON,
    draws: Draws = None,
    level: Level = 0.95,
    method: Annotated[str | None, Option(help=METHOD_HELP)] = None,
    quantile: Annotated[
        float | None, Option(help="Estimate this quantile of an output, in place of its mean.")
    ] = None,
    replications: Replications = None,
    budget: Budget = None,
    minimise: Annotated[
        str | None, Option(metavar="OUTPUT", help="The best design has the least of this.")
    ] = None,
    maximise: Annotated[
        str | None, Option(metavar="OUTPUT", help="The best design has the most of this.")
    ] = None,
    on_failure: OnFailure = None,
    report: Report = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Simulate under the posterior, and give each output with an honest interval."""
    from jaxinput.analysis import quantifying
    from jaxinput.analysis.decisions.comparing import compare
    from jaxinput.analysis.decisions.comparison import in_words
    from jaxinput.cli.simulators import build_designs
    from jaxinput.cli.sources import seed_key
    from jaxinput.models.input_model import InputModel
    from jaxinput.simulation.base import as_simulator
    from jaxinput.simulation.runners.horizon import read_horizon

    check_report(report)
    read_horizon(horizon)
    # Reading settles the precision, and a mistake in the simulator should not wait for the fit.
    sources = read_sources(data, reading, fitting)
    designs = build_designs(simulator)
    is_asked = more_data != MoreDataFlags()
    if len(designs) == 1 and (minimise or maximise):
        raise InputError("There is one design. To compare several, write --set NAME=1,2,3.")
    if goal := minimise or maximise:
        for design in designs.values():
            as_simulator(design).check_goal(goal)
    meanings = read_on_failure(on_failure)
    if len(designs) > 1 and (
        is_asked or quantile is not None or method not in (None, DEFAULT_INTERVAL)
    ):
        raise InputError(
            "Designs are compared by their means, with the default method. Leave out --method, "
            "--quantile, --width and --spend, or give --set one value."
        )
    if more_data.spend is not None and len(sources) == 1:
        raise InputError("--spend splits a budget among several data files. For one, use --width.")
    more_data.check([name for name, each in sources.items() if not isinstance(each, InputModel)])
    posterior: Any = fit_sources(sources, fitting, seed)

    key = seed_key(seed)
    sizes: dict[str, Any] = {
        "horizon": horizon,
        "draws": draws,
        "level": level,
        "replications": replications,
        "budget": budget,
        "on_failure": meanings,
    }
    title = f"Simulation of {simulator.title}, with inputs from {listing(p.name for p in data)}"
    if len(designs) > 1:
        comparison = compare(key, posterior, designs, minimise=minimise, maximise=maximise, **sizes)
        print_comparison(comparison, json)
        result = comparison.designs[comparison.best]
        story = f"{in_words(comparison)} The rest of this report is about {comparison.best}."
    else:
        (system,) = designs.values()
        story = None
        result = quantifying.quantify(
            key, posterior, system, method=method, quantile=quantile, **sizes
        )
        print_result(result, more_data, json)
    used = (what_was_read(sources[path.stem], path.name) for path in data)
    story = " ".join(filter(None, [story, *used]))
    write_report(report, posterior, result, title=title, introduction=story, seed=seed)
    if any(note.code == INTERRUPTED for note in result.notes):
        raise KeyboardInterrupt


def read_on_failure(entries: list[str] | None) -> Any:
    """As ``quantify`` takes it: one meaning for all outputs, or a dict by output."""
    from jaxinput.analysis.failed_runs import check_on_failure

    meanings: dict[str, Any] = {}
    for entry in entries or ():
        output, _, meaning = entry.rpartition("=")
        try:
            meanings[output] = float(meaning)
        except ValueError:
            meanings[output] = meaning
    check_on_failure(meanings)
    if "" in meanings and len(meanings) > 1:
        raise InputError("Give --on-failure once for all outputs, or as OUTPUT=VALUE for each.")
    return meanings.get("", meanings or None)


def read_sources(paths: list[Path], reading: ReadFlags, fitting: FitFlags) -> dict[str, Any]:
    """Each file's table, posterior or model, by the file's name without its ending."""
    import jax

    from jaxinput.cli.sources import is_model_file, load_file, read_data

    if len({path.stem for path in paths}) < len(paths):
        raise InputError("Data sets go by their files' names, and two are alike. Rename one.")
    if all(map(is_model_file, paths)) and (reading, fitting) != (ReadFlags(), FitFlags()):
        raise InputError(
            f"{paths[0]} is already a model, so flags for reading and fitting would have no "
            "effect. Leave them out, or give the data file."
        )
    double = jax.enable_x64.value
    sources = {
        path.stem: load_file(path) if is_model_file(path) else read_data(path, reading, fitting)
        for path in paths
    }
    if len(paths) > 1 and jax.enable_x64.value != double:
        # One of them called for float64, which those before it must have too.
        return read_sources(paths, reading, fitting)
    return sources


def fit_sources(sources: dict[str, Any], fitting: FitFlags, seed: int) -> "Posterior | InputModel":
    from jaxinput.cli.sources import fit_table
    from jaxinput.data.table import Table
    from jaxinput.inference.combining import combine

    fitted = {
        name: fit_table(source, fitting, seed) if isinstance(source, Table) else source
        for name, source in sources.items()
    }
    return combine(fitted) if len(fitted) > 1 else next(iter(fitted.values()))
