"""What the files that users write by hand in TOML have in common."""

import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from jaxinput.data.text_files import text_of
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.runtime.files import PathLike, read_bytes
from jaxinput.runtime.text import quoted


@contextmanager
def reading_toml(path: PathLike) -> Iterator[dict[str, Any]]:
    """The file's content. An error within the block is given with the file's name."""
    text = text_of(read_bytes(path), str(path))
    try:
        stated = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    try:
        yield stated
    except InputError as error:
        raise error.about(f"In {path}") from error


def check_version(content: dict[str, Any], newest: int) -> None:
    if "version" not in content:
        raise InputError(f"The format's version is missing. Begin with: version = {newest}")
    if check_count("The version", content["version"]) > newest:
        raise InputError(f"Format version {content['version']} is too new. Upgrade jaxinput.")


def check_keys(what: str, table: Any, known: Collection[str]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"Expected a table for {what}, with keys among {quoted(known)}.")
    for name in table:
        check_choice(f"key of {what},", name, known)
