"""The API reference: a page for each topic, on which mkdocstrings renders every public name."""

import functools
import inspect
import json

from tools.public import is_built_by_users, public_methods, public_names

# A name in `ji` goes by the folder that defines it, and a name in a submodule by that submodule.
TOPICS = {
    "data": "Reading data",
    "inference": "Fitting",
    "uncertainty": "Intervals",
    "decisions": "Decisions",
    "simulators": "Simulators",
    "external": "Simulators outside JAX",
    "report": "Reports and plots",
    "storage": "Files",
    "intermittent": "Spare parts",
    "models": "Input models",
    "marginals": "Distributions",
    "dependence": "Dependence",
    "core": "Pure JAX functions",
    "studies": "Studies",
    "other": "Errors and the cache",
}
LEADING = ["fit", "Posterior", "InputModel", "marginals.Marginal", "dependence.Dependence"]


def path_of(value):
    return f"{value.__module__}.{value.__qualname__}"


@functools.cache
def names_by_topic():
    """On a page, the leading names come first, then those in `ji`, and functions before classes."""

    def place(item):
        name, value = item
        return name not in LEADING, "." in name, inspect.isclass(value), name.lower()

    found = {topic: {} for topic in TOPICS}
    for name, value in sorted(public_names().items(), key=place):
        folder = name.split(".")[0] if "." in name else value.__module__.split(".")[1]
        if folder == "analysis":
            folder = "decisions" if ".decisions." in value.__module__ else "uncertainty"
        found[folder if folder in TOPICS else "other"][name] = value
    return found


def entry(name, value):
    options = {"heading": f"ji.{name}", "toc_label": name.split(".")[-1]}
    inherited = ""
    if inspect.isclass(value):
        properties = [
            own
            for own, member in vars(value).items()
            if isinstance(member, property | functools.cached_property) and own[0] != "_"
        ]
        options["members"] = [*properties, *public_methods(value)] or False
        options["merge_init_into_class"] = is_built_by_users(value)
        public = {base: own for own, base in public_names().items() if inspect.isclass(base)}
        if base := next((base for base in value.__mro__[1:] if base in public), None):
            inherited = f"It has the methods of [`ji.{public[base]}`][{path_of(base)}].\n"
    return f"::: {path_of(value)}\n    options: {json.dumps(options)}\n\n{inherited}"


def api_pages():
    """Each page's Markdown, by its path in the site."""
    return {
        f"reference/api/{topic}.md": "\n".join(
            [f"# {TOPICS[topic]}\n", *(entry(name, value) for name, value in names.items())]
        )
        for topic, names in names_by_topic().items()
    }


def api_index():
    rows = ["| Topic | Names, after `ji.` |", "|---|---|"]
    for topic, names in names_by_topic().items():
        links = ", ".join(f"[`{name}`][{path_of(value)}]" for name, value in names.items())
        rows.append(f"| [{TOPICS[topic]}](api/{topic}.md) | {links} |")
    return "\n".join(rows)
