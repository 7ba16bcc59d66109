"""The public names, the flags and the JSON keys of whichever release is imported."""

import contextlib
import inspect
import io
import json
import sys

import jax
import numpy as np
import typer.main

import jaxinput as ji
from jaxinput.cli.main import app, main
from tests.released import SAMPLES, cases


def public_names():
    """Each public name and member, with its parameters if it takes any."""
    names = {}

    def add(path, value):
        names[path] = _parameters(value)
        if inspect.ismodule(value):
            for name in value.__all__:
                add(f"{path}.{name}", getattr(value, name))
        elif inspect.isclass(value):
            for name in {*dir(value), *getattr(value, "__dataclass_fields__", ())}:
                if not name.startswith("_"):
                    names[f"{path}.{name}"] = _parameters(getattr(value, name, None))

    add("ji", ji)
    return names


def _parameters(value):
    if not callable(value) or not getattr(value, "__module__", "").startswith("jaxinput"):
        return []
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:
        return []
    return [_parameter(each) for each in parameters if not each.name.startswith("_")]


def _parameter(parameter):
    """Its name, ``*`` before it if it is keyword-only, and any default after it."""
    name = f"*{parameter.name}" if parameter.kind >= parameter.KEYWORD_ONLY else parameter.name
    if parameter.default is parameter.empty:
        return name
    if isinstance(parameter.default, int | float | str | tuple | None):
        return f"{name}={parameter.default!r}"
    return f"{name}=…"


def flags():
    """Each command's flags and arguments, with their defaults."""
    return {
        f"{name} {flag}": repr(parameter.default)
        for name, command in typer.main.get_command(app).commands.items()
        for parameter in command.params
        for flag in (*parameter.opts, *parameter.secondary_opts)
    }


def json_keys(folder):
    """The path of every key that each command prints."""
    for name, values in (("a", cases.table()), ("b", cases.table(inputs=1, seed=5))):
        header = ",".join(f"{name}{place}" for place in range(values.shape[1]))
        np.savetxt(folder / f"{name}.csv", values, "%.3f", ",", header=header, comments="")
    (folder / "parts.csv").write_text("part\n" + "0\n3\n0\n0\n5\n1\n0\n2\n" * 4)
    (folder / "outputs.csv").write_text("run,y\n" + "".join(f"{n},{n % 5}\n" for n in range(1, 27)))
    cases.calls().to_csv(folder / "calls.csv", index=False)
    log = "calls.csv --arrivals time --patience wait,outcome=HANG --sim queue --set threshold=20"
    small = "--horizon 20 --draws 40 --replications 2"
    more = "--width 1 --spend 9 --row-costs a=1,b=2"
    lines = {
        "fit": "fit a.csv -o a.jxi",
        "fit factor": "fit a.csv --factors 1",
        "fit student": "fit a.csv --dependence student",
        "fit vine": "fit a.csv --dependence vine",
        "fit family": "fit b.csv --marginals gamma",
        "sample": "sample a.jxi -n 5 -o rows.csv",
        "quantify": f"quantify a.csv b.csv --formula a0+b0 {small} {more}",
        "compare": f"quantify a.jxi --formula a0*n --set n=1,2 --minimise value {small}",
        "budget": "quantify a.jxi --formula a0 --horizon 20 --budget 40",
        "staff": f"staff {log} --at-least share_within=0.5 {small}",
        "export": "export a.jxi -o runs --horizon 2 --draws 4",
        "collect": "collect runs outputs.csv",
        "intermittent": "intermittent parts.csv --holding 1 --backlog 9 --paths 200 --backtest 4",
        "study": f"study {SAMPLES / 'study-v1.toml'} -o study --macroreps 2",
        "demo": "demo",
    }
    with contextlib.chdir(folder):
        return {name: sorted(_paths(_printed(line))) for name, line in lines.items()}


def _printed(line):
    out = io.StringIO()
    arguments = sys.argv
    double = jax.enable_x64.value
    sys.argv = ["jaxinput", *line.split(), "--json"]
    with contextlib.redirect_stdout(out), contextlib.suppress(SystemExit):
        main()
    sys.argv = arguments
    jax.config.update("jax_enable_x64", double)
    return json.loads(out.getvalue())


def _paths(value, path=""):
    if isinstance(value, dict):
        return {leaf for key, item in value.items() for leaf in _paths(item, f"{path}/{key}")}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return {leaf for item in value for leaf in _paths(item, path)}
    return {path}
