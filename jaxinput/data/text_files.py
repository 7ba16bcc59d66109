"""From the bytes of a text file to its characters, and on to its cells."""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from jaxinput.data.cells import Grid
from jaxinput.data.limits import check_shape
from jaxinput.data.options import ReadOptions
from jaxinput.data.spelling import is_number
from jaxinput.data.times import is_time
from jaxinput.errors import InputError
from jaxinput.notes import Setting, read_setting

ENCODINGS = ("utf_8", "utf_16", "utf_32", "cp1252")

# In order of preference: a comma is the likeliest to be part of a cell.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}
_NO_SEPARATOR = "\0"
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**21
_DECLARED = re.compile(r'"?sep=([^\w"\n])"?[,;\t]*\n', re.IGNORECASE)


def text_of(
    content: bytes, name: str, encoding: str | None = None, among: tuple[str, ...] = ENCODINGS
) -> str:
    """The text in the stated encoding, or else in whichever of ``among`` the bytes are."""
    from charset_normalizer import from_bytes

    try:
        if encoding:
            text = content.decode(encoding)
        # The library's test of whether a sample reads like prose fails tables, so it gets none.
        elif match := from_bytes(
            content, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=list(among)
        ).best():
            text = str(match)
        else:
            raise ValueError("it is not UTF-8, UTF-16, UTF-32 or cp1252")
        text.encode()  # a few codecs let through halves of characters, which cannot be printed
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except ValueError as error:
        raise InputError(
            f"{name} cannot be read as text: {error}. Save it as UTF-8 or, for a table, name its "
            "encoding with " + read_setting("encoding") + "."
        ) from error
    # Files that were joined, padded or ended by DOS hold these marks, which are not text.
    return text.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")


def read_delimited(text: str, options: ReadOptions) -> Grid:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r"\s*<(!doctype|html|\?xml|table|meta)\b", text, re.IGNORECASE):
        raise InputError("The file is a web page or XML. Open it in a spreadsheet and save as CSV.")
    if declared := _DECLARED.match(text):
        text = text[declared.end() - 1 :]
    if options.separator is not None:
        separator = _stated_separator(options.separator)
    else:
        separator = declared[1] if declared else _find_separator(text, options.decimal)
    lines = text.count("\n")
    check_shape(lines, 1 + (text.count(separator) // max(lines, 1) if separator.strip(" ") else 0))
    if not separator:
        # This is how a program writes a missing cell that has no neighbours.
        text = re.sub(r'(?m)^""$', "NA", text)
    return Grid.of(_split(text, separator), separator)


def _stated_separator(stated: str) -> str:
    separator = _NAMED.get(stated, stated)
    if not isinstance(separator, str) or len(separator) > 1 or separator in ('"', "\n", "\r"):
        raise InputError(
            Setting("separator") + f" takes one character, tab, space or none, not {stated!r}."
        )
    return separator


def _csv_rows(lines: Iterable[str], separator: str, *, strict: bool = False) -> Iterator[list[str]]:
    delimiter = separator or _NO_SEPARATOR
    for record in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [cell.strip() for cell in record]


def _split(text: str, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        rows.extend(_csv_rows(io.StringIO(text), separator, strict=True))
        return rows
    except csv.Error as error:
        fault = InputError(
            f"Row {len(rows) + 1} cannot be split into cells ({error}). Look there for a double "
            "quote that is never closed."
        )
    # Quotes out of place are harmless, unless one of them swallows the lines after it.
    lines = [*io.StringIO(text), "\n"]
    try:
        rows = list(_csv_rows(lines, separator))
    except csv.Error:
        raise fault from None
    if len(rows) < len(lines):
        raise fault
    return rows


def _find_separator(text: str, decimal: str | None) -> str:
    """The one that splits most lines into the same number of cells; "" for a single column."""
    sample = filter(str.strip, io.StringIO(text[:_SAMPLE_CHARACTERS]))
    lines = list(itertools.islice(sample, _SAMPLE_LINES))
    agreeing = {separator: _agreeing_lines(lines, separator) for separator in _SEPARATORS}
    if agreeing[","] and _commas_are_in_numbers([line.strip() for line in lines], decimal):
        agreeing[","] = 0
    if agreeing[" "] and not _spaces_part_cells(lines[len(lines) // 2 :]):
        agreeing[" "] = 0
    best = max(agreeing, key=agreeing.__getitem__)
    return best if agreeing[best] else ""


def _agreeing_lines(lines: list[str], separator: str) -> int:
    trimmed = (line.strip() + "\n" for line in lines) if separator == " " else lines
    try:
        widths = [len(record) for record in _csv_rows(trimmed, separator)]
    except csv.Error:
        return int(separator in lines[0])
    # Titles come first, so the later lines show whether the table itself is split.
    common = Counter(width for width in widths[len(widths) // 2 :] if width > 1).most_common(1)
    return widths.count(common[0][0]) if common else 0


def _commas_are_in_numbers(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 2,5 are one column: nothing else, above all no header, is split."""
    first = next((row for row, line in enumerate(lines) if is_number(line)), None)
    if first is None or not all(is_number(line) for line in lines[first:] if "," in line):
        return False
    if first:
        return "," not in re.sub('"[^"]*"', "", lines[first - 1])
    return decimal == "," or not all("," in line for line in lines)


def _spaces_part_cells(lines: list[str]) -> bool:
    """Whether the words of these lines are cells, and not parts of a date, a number or a phrase."""
    rows = [line.split() for line in lines]
    whole = [is_number(line.strip()) or is_time(line.strip()) for line in lines]
    split = [
        len(row) > 1
        and any(map(is_number, row))
        and all(is_number(word) for word in row if re.search("[,;|]", word))
        for row in rows
    ]
    return sum(one and not other for one, other in zip(split, whole, strict=True)) > len(rows) / 2
