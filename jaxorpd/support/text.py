"""Decodes users' files as text, and formats names and counts for messages."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

from jaxorpd.support.errors import InputError, notify

MEGABYTE = 2**20
LARGEST_FILE = 128 * MEGABYTE

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and PDFs make of a minus, a space and quotes.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
)
_STRAY_BYTES = {0xDC00 + k: bytes([k]).decode("cp1252", errors="replace") for k in range(128, 256)}


def read_bytes(path: str | Path, limit: int = LARGEST_FILE) -> bytes:
    """A file's contents, or an error that says why not."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            # A pipe has no size, so reading is bounded too.
            data = None if path.stat().st_size > limit else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        reason = "it is a folder" if path.is_dir() else getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read: {reason}") from None
    if data is None or len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / MEGABYTE:g} MB")
    return data


def read_text(path: str | Path, limit: int = LARGEST_FILE, stray_nuls: bool = False) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with every line end as a line feed."""
    data = read_bytes(path, limit)
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path}: damaged {encoding.upper()} text: {error.reason}") from None
        text = _as_windows_1252(data)
        if "\0" not in text:
            notify(f"{path}: the accented letters that are not UTF-8 are read as Windows-1252")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # DOS editors end a file with Ctrl-Z
    if stray_nuls and not re.search(r"[\x01-\x08\x0e-\x19]", text):  # Binary files have these.
        text = text.replace("\0", " ")
    if "\0" in text:
        raise InputError(f"{path}: this is a binary file, and text was expected")
    if "\r" in text:
        text = re.sub(r"\r\r?\n?", lambda end: "\n\n" if end[0] == "\r\r" else "\n", text)
    return text


def plain_punctuation(text: str) -> str:
    """Replace typographic dashes, spaces and quotes by their ASCII forms."""
    return text if text.isascii() else text.translate(_PLAIN)


def one_line(text: object, longest: int = 200) -> str:
    """Users' text made safe for a comment or a message: printable, on one line, and short."""
    shown = "".join(char if char.isprintable() else " " for char in str(text)[: longest + 1])
    return shown if len(shown) <= longest else shown[:longest] + "..."


def shortened(name: str, longest: int) -> str:
    """Cut a name in the middle, since names like folder/mine.py:grey_wolf differ at their end."""
    text, head = one_line(name, len(name)), longest // 4
    return text if len(text) <= longest else f"{text[:head]}…{text[head + 1 - longest :]}"


def listed(items: Iterable[str], most: int = 5) -> str:
    """The first few items joined by commas, with a count of the rest."""
    every = list(items)
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more


def plural(noun: str, count: int) -> str:
    """The form of a regular noun that goes with a count: bus or buses, tap or taps."""
    if count == 1:
        return noun
    return noun + ("es" if noun.endswith(("s", "ch")) else "s")


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 bus" or "1,354 buses"."""
    return f"{count:,} {plural(noun, count)}"


def _as_windows_1252(data: bytes) -> str:
    """Decode as Windows-1252. Text that is mostly UTF-8 stays so, but for its stray bytes."""
    text = data.decode(errors="surrogateescape")
    strays = len(data) - len(data.decode(errors="ignore").encode())
    valid = len(text) - len(text.encode("ascii", errors="ignore")) - strays
    if valid < strays:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.translate(_STRAY_BYTES)


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    even, odd = data[:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return "utf-8"
