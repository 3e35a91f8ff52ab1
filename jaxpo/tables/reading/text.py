"""From a file's bytes to text."""

import codecs
import re

from jaxpo.errors import InputError

# UTF-32's marks come first, as one of them begins like UTF-16's.
BYTE_ORDER_MARKS = {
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


def detect_encoding(content: bytes) -> str | None:
    """The encoding that the bytes themselves show, if any."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of Latin text is zero.
    even = content[0:400:2].count(0)
    odd = content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text and its encoding. Unmarked, it is UTF-8, or Windows-1252 if that reads well."""
    known = encoding or detect_encoding(content)
    try:
        return content.decode(known or "utf-8"), known or "utf-8"
    except LookupError as error:
        raise InputError(f"there is no encoding {encoding!r}.") from error
    except UnicodeError as error:
        text = content.decode("cp1252", errors="replace")
        if known or "\ufffd" in text or MISREAD.search(text.replace("\xa0", " ")):
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"line {line} is not {known or 'UTF-8 or Western European Windows'} text. Name "
                "its code page with encoding=, such as 'cp1250', 'cp1251' or 'mac_roman', or "
                "save it as UTF-8."
            ) from error
        return text, "windows-1252"


def as_utf8(content: bytes, encoding: str | None = None) -> tuple[bytes, str]:
    """Recode text to UTF-8 with a newline after each line. Also returns its former encoding."""
    if encoding or not content.isascii() or detect_encoding(content):
        text, encoding = decode(content, encoding)
        content = content if encoding == "utf-8" else text.encode(errors="replace")
        content = content.replace(codecs.BOM_UTF8, b"")
    content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        raise InputError("it is not a text file. Save it as CSV, xlsx or Parquet.")
    if re.match(rb"\s*<(!doctype|html|\?xml|table)", content[:200], re.IGNORECASE):
        raise InputError("it is a web page or XML, whatever its name says. Save it as CSV or xlsx.")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content if content.endswith(b"\n") else content + b"\n", encoding or "ASCII"
