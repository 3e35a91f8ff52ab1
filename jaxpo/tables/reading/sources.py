"""The bytes of a file, or of the files in a folder or an archive. Nothing is unpacked to disk."""

import bz2
import functools
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from jaxpo.errors import InputError, suggestion
from jaxpo.runtime import sizes

# A table takes this many times its size on disk while it is read.
MEMORY_PER_BYTE = 6
CHUNK = 2**22
MOST_LAYERS = 3
TOO_DEEP = "it is packed too many times over. Unpack it first."
# By the first bytes of a compressed file: the name of its format, and what opens it.
PACKERS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh91AY": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}
ZIP = b"PK\x03\x04", b"PK\x05\x06"
SUFFIXES = re.compile(
    r"(\.(csv|tsv|txt|tab|dat|prn|xls[xmb]?|ods|parquet|pq|gz|bz2|xz|zip))+$", re.IGNORECASE
)
# Hidden files, lock files, and those that describe the data.
NO_DATA = re.compile(r"(^|/)(\.|~\$|__MACOSX/|(read_?me|licen[cs]e)(\.\w+)?$)", re.IGNORECASE)
ARCHIVE_ERRORS = (
    zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError
)  # fmt: skip


class Source(NamedTuple):
    """A file that is read once it is needed."""

    name: str
    size: int
    read: Callable[[], bytes]

    @property
    def stem(self) -> str:
        """The name without its folder and its suffixes: BRK.B for BRK.B.csv.gz."""
        return SUFFIXES.sub("", PurePosixPath(self.name).name) or self.name


def check_bytes(what: str, size: int, limit: sizes.SizeLimit = sizes.FILE) -> None:
    """Refuse more bytes than can be read."""
    sizes.check_size(what, size, limit, float(MEMORY_PER_BYTE * size))


def as_path(path: Any) -> Path:
    """Check a user's path, and expand its ``~``."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not a {type(path).__name__}.")
    if "\0" in str(path) or "://" in str(path):
        raise InputError("it is no path of a file. jaxpo downloads nothing.")
    return Path(os.path.expanduser(path))


def read_bytes(path: str | os.PathLike[str], limit: sizes.SizeLimit = sizes.FILE) -> bytes:
    """A file's content, within a limit on size."""
    file = as_path(path)
    try:
        check_bytes("the file", file.stat().st_size, limit)
        if file.is_file() or file.is_dir():
            return file.read_bytes()
        with file.open("rb") as stream:  # a pipe or a device tells no size
            chunks = []
            while chunk := stream.read(CHUNK):
                chunks.append(chunk)
                check_bytes("the file", CHUNK * (len(chunks) - 1), limit)
            return b"".join(chunks)
    except FileNotFoundError as error:
        siblings = [each.name for each in file.parent.iterdir()] if file.parent.is_dir() else []
        raise InputError(f"there is no such file.{suggestion(file.name, siblings)}") from error
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from error


def read_packed(opener: Callable[[Any], IO[bytes]], packed: Any) -> bytes:
    """Unpack ``opener(packed)``. A first pass measures it, so that too much is never held."""
    try:
        size = 0
        with opener(packed) as stream:
            while chunk := stream.read(CHUNK):
                size += len(chunk)
                check_bytes("so far, the unpacked file", size)
        with opener(packed) as stream:
            return stream.read(size)
    except InputError:
        raise
    except ARCHIVE_ERRORS as error:
        raise InputError(f"it is a damaged or encrypted archive: {error}.") from error


def open_bytes(opener: Callable[[Any], IO[bytes]], content: bytes) -> IO[bytes]:
    """Open compressed bytes as ``opener`` would a file."""
    return opener(io.BytesIO(content))


def decompress(content: bytes) -> tuple[bytes, list[str]]:
    """Undo any gzip, bzip2 or xz. Returns the content, and the name of each layer."""
    layers: list[str] = []
    while found := [each for mark, each in PACKERS.items() if content.startswith(mark)]:
        if len(layers) == MOST_LAYERS:
            raise InputError(TOO_DEEP)
        name, opener = found[0]
        content = read_packed(functools.partial(open_bytes, opener), content)
        layers.append(name)
    return content, layers


def open_archive(content: bytes) -> zipfile.ZipFile:
    """A zip archive, if what it would unpack to is within the limit."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except ARCHIVE_ERRORS as error:
        raise InputError(
            "it is not a whole xlsx workbook or zip archive. Save or download it again."
        ) from error
    # zipfile gives no more than the size that an entry declares.
    check_bytes("the unpacked archive", sum(entry.file_size for entry in archive.infolist()))
    return archive


def table_files(files: list[Source], left_out: list[str]) -> list[Source]:
    """The files that may hold tables, sorted by name. The others are added to ``left_out``."""
    files = sorted((each for each in files if not NO_DATA.search(each.name)), key=lambda x: x.name)
    tables = [each for each in files if SUFFIXES.search(each.name) or len(files) == 1]
    left_out += [f"the file {each.name!r}, by its suffix" for each in files if each not in tables]
    if not tables:
        raise InputError("it holds no CSV, workbook or Parquet file.")
    sizes.check_table("it", 1, len(tables))
    check_bytes("it", sum(each.size for each in tables))
    return tables


def archive_files(archive: zipfile.ZipFile) -> list[Source]:
    """The files in an archive."""
    return [
        Source(entry.filename, entry.file_size, functools.partial(read_packed, archive.open, entry))
        for entry in archive.infolist()
        if not entry.filename.endswith("/")
    ]


def folder_files(folder: Path) -> list[Source]:
    """The files in a folder, without those of its subfolders."""
    try:
        return [
            Source(file.name, file.stat().st_size, functools.partial(read_bytes, file))
            for file in folder.iterdir()
            if not file.is_dir() and not NO_DATA.search(file.name)
        ]
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from error
