"""The command's reference, from its own help."""

import dataclasses
import html
import re

import typer.main

from jaxinput.cli.flags import FitFlags, ReadFlags, SimulatorFlags
from jaxinput.cli.main import app
from jaxinput.cli.results import MoreDataFlags

# Several commands take each of these groups, which are therefore listed once.
GROUPS = {
    title: [field.name for field in dataclasses.fields(group)]
    for title, group in {
        "Flags for reading": ReadFlags,
        "Flags for fitting": FitFlags,
        "Flags for the simulator": SimulatorFlags,
        "Flags for more data": MoreDataFlags,
    }.items()
}


def escaped(text):
    return html.escape(" ".join(text.split()), quote=False).translate(
        {ord(sign): f"&#{ord(sign)};" for sign in "|*[]\\"}
    )


def table(records):
    rows = ["| Argument or flag | Meaning |", "|---|---|"]
    for spelling, meaning in records:
        untyped = re.sub(r" <.*>", "", spelling)
        words = " ".join(f"<code>{escaped(word)}</code>" for word in untyped.split())
        rows.append(f"| {words} | {escaped(meaning)} |")
    return "\n".join(rows)


def command_reference():
    parts, shared = [], {}
    for name, command in typer.main.get_command(app).commands.items():
        context = command.context_class(command)
        own = {each.name: each.get_help_record(context) for each in command.params}
        groups = [title for title, names in GROUPS.items() if own.keys() >= set(names)]
        for title in groups:
            shared[title] = [own.pop(field) for field in GROUPS[title]]
        usage = " ".join(["jaxinput", name, *command.collect_usage_pieces(context)])
        usage = re.sub("[{}]", "", usage)
        parts += [f"## {name}", command.help, f"```text\n{usage}\n```", table(own.values())]
        if groups:
            links = [f"[{title.lower()}](#{title.lower().replace(' ', '-')})" for title in groups]
            parts.append(f"It also takes: {', '.join(links)}.")
    for title in GROUPS:
        parts += [f"## {title}", table(shared[title])]
    return "\n\n".join(parts)
