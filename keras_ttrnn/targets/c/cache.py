"""Keep compiled code on disk, for the C compiler and for NVRTC."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from keras_ttrnn import files

_MAX_CACHED = 512


def built_once(key: Sequence[str], build: Callable[[], bytes]) -> bytes:
    """Return the result of `build`, cached. `key` must hold all that the result depends on."""
    if not (folder := _folder()):
        return build()
    entry = folder / digest(key)
    if not (content := _read(entry)):
        _store(entry, content := build())
    return content


def digest(key: Sequence[str]) -> str:
    return _checksum("\0".join(key).encode()).decode()


def _folder() -> Path | None:
    """Return the cache's folder, unless someone else could have put code in it."""
    with contextlib.suppress(OSError, RuntimeError, AttributeError):  # No home, or no user ids.
        folder = files.cache_folder() / "native"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if folder.stat().st_uid == os.getuid() and not folder.stat().st_mode & 0o022:
            return folder
    return None


def _read(entry: Path) -> bytes | None:
    """Return an entry's code if its checksum is right. Loading half of a library would crash."""
    with contextlib.suppress(OSError):
        checksum, _, content = entry.read_bytes().partition(b"\n")
        entry.touch()
        return content if checksum == _checksum(content) else None
    return None


def _store(entry: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # A full disk, or another process tidying up.
        with files.replacing(entry) as draft:
            draft.write_bytes(_checksum(content) + b"\n" + content)
        for old in sorted(entry.parent.glob("[!.]*"), key=os.path.getmtime)[:-_MAX_CACHED]:
            old.unlink()


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()
