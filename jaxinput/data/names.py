"""Make the names of columns or items tidy and distinct."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from jaxinput.data.cells import unescaped
from jaxinput.data.notes import Notes
from jaxinput.notes import info


def distinct_names(written: Sequence[str], notes: Notes) -> list[str]:
    """Names without padding or line breaks. A blank one is x0, x1, …, and a repeat is numbered."""
    tidy = [_tidy(name) for name in written]
    taken = set(tidy)
    seen = set()
    copies = Counter()
    names = []
    any_named = any(tidy)
    for position, given in enumerate(tidy):
        name = stem = given or f"x{position}"
        if given in seen or not given:
            while name in taken:
                copies[stem] += 1
                name = f"{stem}_{copies[stem] + 1}"
            if given:
                notes.group(info("names-changed", "Repeated names were numbered: {}."), repr(name))
            elif any_named:
                notes.group(info("names-changed", "Blank names became {}."), repr(name))
        seen.add(given)
        taken.add(name)
        names.append(name)
    return names


def _tidy(name: str) -> str:
    lines = unescaped(name.strip()).splitlines()
    return unicodedata.normalize("NFC", " ".join(line.strip() for line in lines))
