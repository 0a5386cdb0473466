"""The folder that keeps compiled code between processes. Any fault in it costs only time."""

import hashlib
import os
import pickle
import stat
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

MOST_BYTES = 2**30
_CHECKSUM_BYTES = 32


def read(key: str) -> Any:
    """The entry, or None if it is missing or damaged, or if another user could have written it."""
    # Loading an entry runs code, and can fail in any way.
    with suppress(Exception):
        if (folder := location()) is None or not _is_private(folder.stat()):
            return None
        with (folder / key).open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        if checksum == _checksum(key, content):
            with suppress(OSError):
                os.utime(folder / key)  # The entries longest unused are dropped first.
            return pickle.loads(content)
    return None


def write(key: str, entry: Any) -> None:
    with suppress(OSError):
        if (folder := location()) is None:
            return
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        content = pickle.dumps(entry)
        if not _is_private(folder.stat()) or len(content) > _size_limit() // 2:
            return
        # Other processes see the entry whole or not at all.
        descriptor, unfinished = tempfile.mkstemp(dir=folder, suffix=".part")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            Path(unfinished).replace(folder / key)
        finally:
            Path(unfinished).unlink(missing_ok=True)
        _trim(folder.parent)


def location() -> Path | None:
    """The cache's folder, or None if caching is off. It lies in JAX's cache if there is one."""
    settings = jax.config.values
    chosen = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"] or "://" in str(chosen) or not _size_limit():
        return None
    if chosen is not None:
        return Path(chosen) / "jaxorpd" / "programs" if chosen else None
    from platformdirs import user_cache_path

    return user_cache_path("jaxorpd") / "programs"


def _size_limit() -> int:
    chosen = jax.config.values["jax_compilation_cache_max_size"]
    return MOST_BYTES if chosen < 0 else min(chosen, MOST_BYTES)


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows, where the user's folder has its own access list
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _trim(root: Path) -> None:
    """Delete the oldest files beyond the size limit, including release 0.1's beside our folder."""
    files = []
    for path in root.glob("*/*"):
        with suppress(OSError):
            is_code = path.parent.name == "programs" or path.name.endswith(("-cache", "-atime"))
            if is_code and stat.S_ISREG((status := path.lstat()).st_mode):
                files.append((status.st_mtime, status.st_size, path))
    excess = sum(size for _, size, _ in files) - _size_limit()
    for _, size, path in sorted(files):
        if excess <= 0:
            break
        with suppress(OSError):
            path.unlink()
            excess -= size
