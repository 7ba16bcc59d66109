"""From a text file's bytes to its characters."""

import codecs
import re

from jaxinput.data.notes import Notes
from jaxinput.errors import InputError
from jaxinput.notes import caution

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950"]
_SAMPLE = 65536
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1e]")
_UNDECODED = re.compile("[\udc80-\udcff]")
# Western languages scatter their accents among plain letters; other scripts come in runs.
_FOREIGN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[a-z][\xa3\xb3\xb9\xbf][a-z]")


def decode(content: bytes, encoding: str | None, name: str, notes: Notes) -> str:
    """Follow the stated encoding or a byte-order mark, then try UTF-8, and only then guess."""
    encoding = encoding or _wide_encoding(content)
    try:
        text = content.decode(encoding) if encoding else _decode_unmarked(content, notes)
        text.encode()  # a few codecs let through halves of characters, which cannot be printed
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except ValueError as error:
        raise InputError(
            f"{name} is damaged, or is not {encoding} text ({error}). Name its encoding with "
            "`read_table(encoding=…)`."
        ) from error
    sample = text[:_SAMPLE].replace("\0", "")
    if len(_CONTROL.findall(sample)) > 1 + len(sample) / 50:
        raise InputError(f"{name} is not a table. Give a CSV, TSV, xlsx, xls, ods or Parquet file.")
    return text.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    sample = content[:_SAMPLE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > max(len(sample) / 5, 5 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_unmarked(content: bytes, notes: Notes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        text = content.decode(errors="surrogateescape")
    undecoded = len(text) - len(text.encode(errors="ignore").decode())
    decoded = len(text) - len(text.encode("ascii", "ignore")) - undecoded
    if decoded >= undecoded:
        found = "is UTF-8 but for a few bytes, which were read as cp1252"
        text = _UNDECODED.sub(lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text)
    else:
        encoding = _guess_code_page(content)
        found, text = (
            f"is not UTF-8, and was read as {encoding}",
            content.decode(encoding, "replace"),
        )
    notes.add(
        caution(
            "encoding-guessed",
            f"The file {found}. If names look wrong, give its encoding with "
            "`read_table(encoding=…)`.",
        )
    )
    return text


def _guess_code_page(content: bytes) -> str:
    # Digits say nothing about the language, and would drown the few words that do.
    fields = re.split(rb"[\r\n\t,;]", content[: 16 * _SAMPLE])
    words = b" ".join(dict.fromkeys(field for field in fields if not field.isascii()))
    if not _FOREIGN.search(words):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
