"""The disk cache of compiled programs. Any failure here costs only a compilation.

An entry is machine code, so it is read only from a folder that nobody else can write to.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import platform
import re
import stat
import sys
import tempfile
import zlib
from pathlib import Path

import jax
import jaxlib
import numpy as np

MAX_BYTES = 2**28
# Only files of these names are ever deleted, since the folder may be one that the user chose.
ENTRY = re.compile(r"[0-9a-f]{64}\.program(\.\w+)?")
# The lines of /proc/cpuinfo that identify an instruction set.
PROCESSOR_FACTS = ("model", "cpu family", "flags", "Features", "CPU part", "isa", "cpu\t")
# JAX settings that change what a function traces to.
TRACED_SETTINGS = ("jax_threefry_partitionable", "jax_default_prng_impl")


def describe_processor() -> str:
    """The processor's model and features, on which machine code may rely."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        first = itertools.takewhile(str.strip, info)
        return "".join(line for line in first if line.startswith(PROCESSOR_FACTS))
    # Other systems do not list the features, so an entry is tied to the host.
    return f"{platform.processor()} {platform.node()}"


@functools.cache
def environment_digest() -> bytes:
    """A digest of jaxpo's source, the library versions, the machine and XLA's flags."""
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    machine = [platform.machine(), describe_processor()]
    digest = hashlib.sha256(repr([versions, machine, os.environ.get("XLA_FLAGS")]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to a file or folder. On Windows, profiles are private."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def usual_folder() -> Path | None:
    """The user's cache folder for jaxpo; None for a user without a home, as in some containers."""
    # platformdirs honours this variable only on Linux.
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "jaxpo")
    import platformdirs

    try:
        folder = platformdirs.user_cache_path("jaxpo")
    except RuntimeError:
        return None
    return folder if folder.is_absolute() else None


def path_of(key: str) -> Path | None:
    """The file for a key; None if the cache is off, or its folder is not private."""
    chosen = os.environ.get("JAXPO_CACHE", "")
    if chosen.lower() in ("off", "0", "false", "none"):
        return None
    folder = Path(os.path.expanduser(chosen)) if chosen else usual_folder()
    if folder is None:
        return None
    folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
    settings = [jax.config.values.get(name) for name in TRACED_SETTINGS]
    name = hashlib.sha256(environment_digest() + repr([key, settings]).encode()).hexdigest()
    return folder / f"{name}.program" if is_private(folder.stat()) else None


def checksum_of(path: Path, content: bytes) -> bytes:
    """A checksum that also ties the content to its name."""
    return hashlib.sha256(path.name.encode() + content).digest()


def read(path: Path) -> bytes | None:
    """Read an entry; None if it is absent, damaged or writable by others."""
    with contextlib.suppress(OSError):
        with path.open("rb") as file:
            if not is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(hashlib.sha256().digest_size)
            content = file.read()
        with contextlib.suppress(OSError):
            path.touch()  # the modification time records the last use
        return zlib.decompress(content) if checksum == checksum_of(path, content) else None
    return None


def write(path: Path, content: bytes) -> None:
    """Write an entry atomically, then evict the least recently used ones beyond ``MAX_BYTES``."""
    with contextlib.suppress(OSError):
        content = zlib.compress(content, 1)
        handle, draft = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(checksum_of(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        entries = [each for each in path.parent.iterdir() if ENTRY.fullmatch(each.name)]
        room = MAX_BYTES
        for each in sorted(entries, key=os.path.getmtime, reverse=True):
            if (room := room - each.stat().st_size) < 0:
                each.unlink(missing_ok=True)
