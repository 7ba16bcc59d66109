"""Notice numbers that probably stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from jaxinput.data.cells import as_text
from jaxinput.data.columns import Input
from jaxinput.notes import Note, warning
from jaxinput.text import counted, quoted

_LOW_CODE = re.compile(r"-(1|9+(\.9+|\.25)?|9+[78]|77+|88+|[1-9]00+|32768)")
_HIGH_CODE = re.compile(r"99+(\.9+)?|999*[78]|888+|777+|32767|65535")


def code_notes(inputs: Sequence[Input]) -> list[Note]:
    suspects: dict[str, dict[str, int]] = {}
    for found in inputs:
        for code in _probable_codes(found.values[np.isfinite(found.values)]):
            suspects.setdefault(as_text(code), {})[found.name] = (found.values == code).sum()
    return [
        warning(
            "missing-value-code",
            f"{code} stands apart from the other values of {quoted(counts)}, and fills "
            f"{counted(sum(counts.values()), 'cell')}. If it means a gap, give "
            f"`read_table(missing={code})`.",
            value=code,
            columns=tuple(counts),
        )
        for code, counts in suspects.items()
    ]


def _probable_codes(observed: np.ndarray) -> list[float]:
    """The least and the greatest value, if spelt like a code and well apart from the rest."""
    if len(observed) < 3:
        return []
    low, high = float(observed.min()), float(observed.max())
    ends = [
        end for end, form in ((low, _LOW_CODE), (high, _HIGH_CODE)) if form.fullmatch(as_text(end))
    ]
    rest = observed[~np.isin(observed, ends)] if ends else observed
    if not ends or not len(rest):
        return []
    least, greatest = float(rest.min()), float(rest.max())

    def stands_apart(code: float) -> bool:
        gap = least - code if code < 0 else code - greatest
        if code == -1:  # often a real value, just below 0
            return least > 0 and len(np.unique(rest)) > 2
        if code == 99 and (observed == code).sum() == 1:  # one large order, most likely
            return False
        return (code < 0 <= least) or gap > max((greatest - least) / 2, abs(code) / 4)

    return [code for code in ends if stands_apart(code)]
