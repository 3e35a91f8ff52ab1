"""Compiled programs on disk. Whatever goes wrong here costs a compilation, and nothing else.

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
import platformdirs

VARIABLE, OFF = "JAXPO_CACHE", ("off", "0", "false", "none")
MOST_BYTES = 2**28
# Only files of these names are ever deleted, since the folder may be one that the user chose.
ENTRY = re.compile(r"[0-9a-f]{64}\.program(\.\w+)?")
PROCESSOR_FACTS = ("model", "cpu family", "flags", "Features", "CPU part", "isa", "cpu\t")
TRACED_SETTINGS = ("jax_threefry_partitionable", "jax_default_prng_impl")


def processor() -> str:
    """What machine code may rely on."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        first = itertools.takewhile(str.strip, info)
        return "".join(line for line in first if line.startswith(PROCESSOR_FACTS))
    return f"{platform.processor()} {platform.node()}"  # elsewhere the features are not listed


@functools.cache
def origin() -> bytes:
    """A digest of all that decides a program's code beside the call itself."""
    package, backend = Path(__file__).parents[1], jax.devices()[0].client
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    machine = [platform.machine(), processor(), backend.platform, backend.platform_version]
    digest = hashlib.sha256(repr([versions, machine, os.environ.get("XLA_FLAGS")]).encode())
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to a file or folder. On Windows, profiles are private."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def path_of(key: str) -> Path | None:
    """Where an entry belongs; None if the cache is off, or its folder is not private."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in OFF:
        return None
    # platformdirs honours the variable on Linux alone.
    base = os.environ.get("XDG_CACHE_HOME", "")
    usual = Path(base, "jaxpo") if os.path.isabs(base) else platformdirs.user_cache_path("jaxpo")
    folder = Path(os.path.expanduser(chosen)) if chosen else usual
    folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
    settings = [jax.config.values.get(name) for name in TRACED_SETTINGS]
    name = hashlib.sha256(origin() + repr([key, settings]).encode()).hexdigest()
    return folder / f"{name}.program" if is_private(folder.stat()) else None


def seal(path: Path, content: bytes) -> bytes:
    """A checksum that also ties the content to its name."""
    return hashlib.sha256(path.name.encode() + content).digest()


def read(path: Path) -> bytes | None:
    """The entry, if it is there and whole."""
    with contextlib.suppress(OSError):
        with path.open("rb") as file:
            if not is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
        with contextlib.suppress(OSError):
            path.touch()
        return zlib.decompress(content) if checksum == seal(path, content) else None
    return None


def write(path: Path, content: bytes) -> None:
    """Put an entry in place in one step, and drop those unused longest to keep within the cap."""
    with contextlib.suppress(OSError):
        content = zlib.compress(content, 1)
        handle, draft = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(seal(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        entries = {
            each: each.stat() for each in path.parent.iterdir() if ENTRY.fullmatch(each.name)
        }
        room = MOST_BYTES
        for each, status in sorted(entries.items(), key=lambda entry: -entry[1].st_mtime):
            if (room := room - status.st_size) < 0:
                each.unlink(missing_ok=True)
