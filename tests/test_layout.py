"""Rules of the package's layout that import-linter does not check."""

import ast
import graphlib
import re
from pathlib import Path

import jaxinput
from jaxinput.cli.printing import with_flags

ROOT = Path(jaxinput.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(path.read_text())
    for path in ROOT.rglob("*.py")
}


def library_strings():
    return [
        (name, node.value)
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and ".cli." not in name
    ]


def test_no_files_import_each_other_in_a_circle():
    def imported(tree):
        """Imports inside functions, and those for the type checker, count too."""
        nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        return TREES.keys() & (names | {node.module for node in nodes})

    graphlib.TopologicalSorter({name: imported(tree) for name, tree in TREES.items()}).prepare()


def test_only_the_command_names_flags():
    assert [found for found in library_strings() if re.search(r"(^|\W)--[a-z]", found[1])] == []


def test_the_command_can_reword_every_argument_that_the_library_names():
    named = {
        spelling
        for _, text in library_strings()
        for spelling in re.findall(r"(?<!`)`(?:\w+\()?\w+=[^`]*`(?!`)", text)
    }
    assert len(named) > 30
    assert {spelling for spelling in named if with_flags(spelling) == spelling} == set()
