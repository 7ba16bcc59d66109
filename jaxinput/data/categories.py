"""Text that stands for ordered levels: yes and no, or categories in a stated order."""

from collections.abc import Sequence

import numpy as np

from jaxinput.data.cells import Cells, each_distinct, folded
from jaxinput.errors import InputError
from jaxinput.runtime.text import quoted

_ANSWERS = (
    ("no", "yes"),
    ("false", "true"),
    ("n", "y"),
    ("f", "t"),
    ("off", "on"),
    ("nein", "ja"),
    ("nee", "ja"),
    ("falsch", "wahr"),
    ("non", "oui"),
    ("faux", "vrai"),
    ("no", "sí"),
    ("no", "si"),
    ("não", "sim"),
    ("нет", "да"),
)
_ENGLISH = {"no": 0, "n": 0, "false": 0, "0": 0, "yes": 1, "y": 1, "true": 1, "1": 1}


def read_answers(words: np.ndarray) -> tuple[np.ndarray, tuple[str, str]] | None:
    """0 for no and 1 for yes, with the two as first spelt; None for any other words."""
    spellings = dict.fromkeys(words.tolist())
    if len(spellings) > 24:
        return None
    found = {folded(word) for word in spellings}
    # A column of nothing but F or N is more likely a sex or a compass point.
    if found <= {"0", "1"} or (len(found) == 1 and len(min(found)) == 1):
        return None
    pair = next((pair for pair in _ANSWERS if found <= set(pair)), None)
    if pair is None and not found <= _ENGLISH.keys():
        return None
    levels = {pair[0]: 0, pair[1]: 1} if pair else _ENGLISH
    labels = list(pair or _ANSWERS[0])
    for word in reversed(spellings) if pair else ():
        labels[levels[folded(word)]] = word
    return each_distinct(lambda word: levels[folded(word)], words, float), (labels[0], labels[1])


def read_levels(cells: Cells, order: Sequence[str], missing: np.ndarray) -> np.ndarray:
    """Each cell's place in ``order``. A category such as "none" is not taken as missing."""
    levels = {label: level for level, label in enumerate(order)}
    if len(levels) < len(order) or not all(order):
        raise InputError(f"The categories of {cells.name!r} must all differ, and not be empty.")
    loose = {folded(label): level for label, level in levels.items()}

    def level(word: str) -> float:
        return levels.get(word, loose.get(folded(word), np.nan))

    values = each_distinct(level, cells.strings(), float)
    if (unknown := np.isnan(values) & ~missing).any():
        raise InputError(
            f"{cells.cite(unknown.argmax())}, which is not among its categories, {quoted(order)}. "
            "Correct it, add it to `read_table(categories=…)`, or name it with "
            "`read_table(missing=…)`."
        )
    return values
