"""A column whose values name classes, which have no order."""

import re
from collections import Counter
from unicodedata import normalize

import numpy as np

from jaxinput.data.cells import Cells, each_distinct, folded
from jaxinput.data.notes import Notes
from jaxinput.errors import InputError
from jaxinput.notes import caution
from jaxinput.runtime.text import counted, quoted

MOST_CLASSES = 50
_UNKNOWN = "unknown"


def read_classes(
    cells: Cells, missing: np.ndarray, notes: Notes, most: int = MOST_CLASSES
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each cell's code, and the labels. They are sorted, so that the rows' order has no say."""
    words = np.where(missing, _UNKNOWN, cells.strings())
    spellings = {}
    for word, _ in Counter(words.tolist()).most_common():
        spellings.setdefault(folded(word).rstrip(".,;:") or word, []).append(word)
    if len(spellings) > most:
        raise InputError(
            f"Column {cells.name!r} has {len(spellings):,} different values, and there may be "
            f"{most}. Merge the rare ones, or name another column."
        )
    if missing.any():
        said = f"Column {cells.name!r} is empty in {counted(missing.sum(), 'row')}, which get the"
        notes.add(caution("class-unknown", f"{said} label {_UNKNOWN!r}.", rows=int(missing.sum())))
    if merged := [word for own in spellings.values() if len(own) > 1 for word in own]:
        said = (
            f"In {cells.name!r}, labels that differ only in case, spacing or a final stop are one"
        )
        notes.add(caution("labels-merged", f"{said}: {quoted(merged)}."))
    order = sorted(spellings, key=_with_numbers_in_order)
    codes = {word: code for code, own in enumerate(order) for word in spellings[own]}
    labels = tuple(normalize("NFC", spellings[own][0]) for own in order)
    return each_distinct(codes.__getitem__, words, float), labels


def _with_numbers_in_order(word: str) -> str:
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), word)
