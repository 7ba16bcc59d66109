"""Numbers that stand for a missing value: left out where that is certain, and refused where not."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxinput.data.cells import as_text
from jaxinput.data.notes import Notes
from jaxinput.data.options import ReadOptions
from jaxinput.errors import InputError
from jaxinput.notes import caution
from jaxinput.runtime.text import counted, quoted

NO_CODES = "none"
"""Given as ``missing``, it says that every number is a value."""

_TYPICAL_CODE = re.compile(r"-99+(\.9+|\.25)?|999+(\.9+)?|-32768|32767|65535")
# These are often real values too, so they need more evidence.
_POSSIBLE_CODE = re.compile(
    r"-(1|9(\.9+)?|9+[78]|77+|88+|[1-9]00+)|99(\.9+)?|99+[78]|888+|777+", re.ASCII
)
_MOST_CODES = 3
_ENOUGH_VALUES = 8
_MANY_VALUES = 30
_MANY_COLUMNS = 20


class _Suspect(NamedTuple):
    code: float
    is_certain: bool


def without_codes(
    columns: Mapping[str, np.ndarray], options: ReadOptions, notes: Notes
) -> dict[str, np.ndarray]:
    """The columns with NaN for their codes. A code that is certain in one is so in the others."""
    cleaned = dict(columns)
    if NO_CODES in map(str.casefold, options.missing):
        return cleaned
    holders: dict[float, list[str]] = {}
    certain = set()
    for name, values in columns.items():
        for code, is_certain in _suspects(values):
            holders.setdefault(code, []).append(name)
            if is_certain:
                certain.add(code)
    doubtful = [code for code in holders if code not in certain]
    if doubtful and len(columns) > _MANY_COLUMNS:
        # Among so many columns, one will have such a value by chance.
        overall = [suspect.code for suspect in _suspects(np.concatenate([*columns.values()]))]
        doubtful = [code for code in doubtful if code in overall]
    if doubtful:
        spelt = as_text(doubtful[0])
        raise InputError(
            f"{spelt} stands apart from the other values of {quoted(holders[doubtful[0]])}, and "
            f"could be a code for a gap. If it is, give `read_table(missing={spelt})`. If it is a "
            f'value, give `read_table(missing="{NO_CODES}")`.'
        )
    for code in sorted(certain):
        cells = sum(int((columns[name] == code).sum()) for name in holders[code])
        for name in holders[code]:
            cleaned[name] = np.where(cleaned[name] == code, np.nan, cleaned[name])
        text = (
            f"{as_text(code)} is taken as a code for a gap, in {counted(cells, 'cell')} of "
            f'{quoted(holders[code])}. If it is a value, give `read_table(missing="{NO_CODES}")`.'
        )
        notes.add(caution("code-as-missing", text, value=code, columns=holders[code]))
    return cleaned


def _suspects(values: np.ndarray) -> Iterator[_Suspect]:
    """Of the least and the greatest values, those that are spelt like codes and lie apart."""
    rest = observed = values[np.isfinite(values)]
    codes = []
    for extreme, sign in ((np.min, -1), (np.max, 1)):
        for _ in range(_MOST_CODES):
            end = float(extreme(rest)) if len(rest) else 0.0
            if end * sign <= 0 or not is_spelt_as_code(end):
                break
            codes.append(end)
            rest = rest[rest != end]
    for code in codes if len(rest) > 1 else ():
        judge = _judge_typical if _TYPICAL_CODE.fullmatch(as_text(code)) else _judge_possible
        is_suspect, is_certain = judge(code, int((observed == code).sum()), rest)
        if is_suspect and not _is_like_the_rest(code, rest):
            yield _Suspect(code, is_certain)


def is_spelt_as_code(value: float) -> bool:
    return any(form.fullmatch(as_text(value)) for form in (_TYPICAL_CODE, _POSSIBLE_CODE))


def _distance(code: float, rest: np.ndarray) -> tuple[bool, bool, bool]:
    """Whether it is the only negative value; whether it lies apart; and whether far away."""
    gap = rest.min() - code if code < 0 else code - rest.max()
    is_apart = gap >= max(np.ptp(rest) / 2, abs(code) / 4)
    return code < 0 <= rest.min(), is_apart, is_apart and gap > 3 * np.ptp(rest)


def _judge_typical(code: float, count: int, rest: np.ndarray) -> tuple[bool, bool]:
    """Whether it may be a code, and whether it surely is."""
    has_wrong_sign, is_apart, is_far = _distance(code, rest)
    if has_wrong_sign:
        has_fractions = bool((rest % 1).any())
        return True, is_apart or has_fractions or count > 1 or len(rest) >= _MANY_VALUES
    return is_apart, is_far or (code < 0 and count > 2)


def _judge_possible(code: float, count: int, rest: np.ndarray) -> tuple[bool, bool]:
    has_wrong_sign, is_apart, is_far = _distance(code, rest)
    if code == -1 and (rest % 1 == 0).all() and (rest.min() == 0 or len(np.unique(rest)) < 3):
        return False, False
    if count > (2 if -10 < code < 0 else 1):
        return has_wrong_sign or is_apart, is_far and count > 2
    # Among values with several decimals, a round one is seldom chance.
    is_fine = (rest.round(1) != rest).mean() > 0.5
    is_odd = is_far or (has_wrong_sign and (is_apart or is_fine))
    least_values = _MANY_VALUES if code == -1 and not is_fine else _ENOUGH_VALUES
    return is_odd and len(rest) >= least_values, False


def _is_like_the_rest(code: float, rest: np.ndarray) -> bool:
    """As 999 is among prices that end in 9, −100 among round sums, or a lone size among zeros."""
    if code < 0 and _TYPICAL_CODE.fullmatch(as_text(code)):
        return False
    others = np.unique(np.abs(rest[rest != 0]))
    ends_alike = others % 10 == abs(code) % 10
    return not len(others) or (abs(code) > 10 and ends_alike.mean() > 0.5)
