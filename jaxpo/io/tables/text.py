"""From a file's bytes to text."""

import codecs
import os
import re
from pathlib import Path

from jaxpo.errors import InputError, suggestion
from jaxpo.model import sizes

# UTF-32's marks come first, as one of them begins like UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What text in another code page looks like when it is read as Windows-1252.
MISREAD = re.compile(
    "[\u0192\u201a\u2020\u2021\u02c6\u02dc\u0178\xa4\xa6\xa8\xac\xaf\xb8]|[\xa1-\xff]{3}"
    "|[a-z][\xc0-\xd6\xd8-\xde]|[\xa1-\xbf][a-z\xa1-\xff]|[\xc0-\xff][\xa1-\xbf]"
)
# Cells take this many times their size on disk while they are Python strings.
MEMORY_PER_BYTE = 16


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's content, within the limit on size."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    try:
        size = file.stat().st_size
        sizes.check_size("the file", size, sizes.FILE, float(MEMORY_PER_BYTE * size))
        return file.read_bytes()
    except FileNotFoundError as error:
        siblings = [each.name for each in file.parent.iterdir()] if file.parent.is_dir() else []
        raise InputError(f"there is no such file.{suggestion(file.name, siblings)}") from error
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from error


def guessed_encoding(content: bytes) -> str | None:
    """The encoding that the bytes themselves show, if any."""
    for mark, encoding in MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decoded(content: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends. Unmarked, it is UTF-8, or Windows-1252 if that reads well."""
    known = encoding or guessed_encoding(content)
    try:
        text = content.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(f"there is no encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", errors="replace")
        if known or "\ufffd" in text or MISREAD.search(text.replace("\xa0", " ")):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"line {line} is not {known or 'UTF-8 or Western European Windows'} text. Name "
                "its code page with encoding=, such as 'cp1250', 'cp1251' or 'mac_roman', or "
                "save it as UTF-8."
            ) from error
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is not a text file. Save it as CSV, xlsx or Parquet.")
    return re.sub("\r+\n|\r", "\n", text)
