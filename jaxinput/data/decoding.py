"""From the bytes of users' text to its characters."""

import math

from jaxinput.errors import InputError

ENCODINGS = ("utf_8", "utf_16", "utf_32", "cp1252")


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
            "encoding with `read_table(encoding=…)`."
        ) from error
    # Files that were joined, padded or ended by DOS hold these marks, which are not text.
    return text.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")
