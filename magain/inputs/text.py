"""The bytes and text of the small files that users write: source lists and regions."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from magain.exceptions import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return a local file's content, unpacked if it is gzipped."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the name of a file, not {type(path).__name__}.")
    try:
        content = Path(os.path.expanduser(path)).read_bytes()  # noqa: PTH111 (never raises)
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read '{path}': {cause}. Check the name and the file.") from error


def decode(content: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether its encoding had to be guessed.

    The guess is Windows-1252. Digits and ASCII letters are the same in the other code pages.
    """
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    known = next(marked, encoding) or _unmarked_utf16(content)
    try:
        text, guessed = content.decode(known or "utf-8"), False
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Give one such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeError as error:
        if known:
            raise InputError(
                f"It is not valid {known} text. Save it as UTF-8, or give the right `encoding`."
            ) from error
        text, guessed = content.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError("It holds binary data where text is expected. Save it as plain text.")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text, guessed


def _unmarked_utf16(content: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that goes with each ASCII character."""
    for name, high_bytes in (("utf-16-le", content[1::2]), ("utf-16-be", content[::2])):
        if high_bytes.count(0) > len(content) / 4:
            return name
    return None


def one_line(message: object) -> str:
    """Shorten a library's error or warning to a phrase."""
    return " ".join(str(message).split())[:200].rstrip(".")
