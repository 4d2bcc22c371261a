"""Compile C for this machine and load it. Builds are cached on disk, as are NVRTC's."""

import contextlib
import ctypes
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from keras_ttrnn import files

_FLAGS = ("-std=c99", "-fno-fast-math", "-ffp-contract=fast", "-fPIC", "-shared")
_TUNINGS = ("-march=native -mprefer-vector-width=512", "-march=native", "-mcpu=native", "")
_MAX_CACHED = 512
_PROBE = """
#include <math.h>
#include <stdint.h>
#include <string.h>
float probe(float x) { return expf(x); }
"""


class CompilerError(OSError):
    """There is no C compiler, or it fails."""


def find() -> tuple[str, ...] | None:
    """Return the command in `CC`, or else the first usual one, if it builds for this machine."""
    return next((command for command in _installed() if not _fault(command)), None)


def why_none() -> str:
    """Say why `find` returns None."""
    if not (installed := _installed()):
        return "no C compiler was found"
    command = installed[0]
    return f"no C compiler was found that works. {command[0]!r} {_fault(command)}"


def macros() -> str:
    """Return the macros that the compiler predefines for this processor."""
    return _tuning(_found())[1]


def load(
    source: str,
    headers: Mapping[str, str],
    caches: bool = False,
    flags: Sequence[str] = ("-O3",),
    opener: Callable[[str], Any] = ctypes.CDLL,
    compiler: tuple[str, ...] | None = None,
) -> Any:
    """Compile `source`, and return what `opener` makes of the shared library's path.

    Args:
        headers: The text of each header that the source includes, by name.
        caches: Whether to keep the build on disk for later processes.
    """
    compiler = compiler or _found()
    tuning, machine = _tuning(compiler)
    command = [*compiler, *_FLAGS, *tuning]
    if "__MINGW64__" in machine and "__clang__" not in machine:
        command.append("-Wa,-muse-unaligned-vector-move")  # Its stack is not aligned for AVX.
    key = [*command, *flags, machine, *headers.values(), source]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        # A private copy is loaded, so that no change to the cache can reach a running program.
        folder = Path(name)
        library = folder / f"{_digest(key)}.so"

        def build() -> bytes:
            for file, text in {**headers, "source.c": source}.items():
                (folder / file).write_text(text, "utf-8")
            _run([*command, str(folder / "source.c"), "-o", str(library), *flags, "-lm"])
            return library.read_bytes()

        library.write_bytes(built_once(key, build) if caches else build())
        return opener(str(library))


def _installed() -> list[tuple[str, ...]]:
    text = os.environ.get("CC", "")
    # On Windows a backslash separates folders, so it must not be read as an escape.
    named = [text] if shutil.which(text) else shlex.split(text.replace("\\", "\\\\"))
    commands = [named] if named else [["cc"], ["gcc"], ["clang"]]
    return [tuple(command) for command in commands if shutil.which(command[0])]


@functools.cache
def _fault(compiler: tuple[str, ...]) -> str | None:
    """Say why it cannot build and load a tiny library, as a cross compiler cannot."""
    try:
        load(_PROBE, {}, False, (), lambda path: ctypes.CDLL(path).probe, compiler)
    except (OSError, AttributeError) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        return f"cannot build a library for this machine ({cause})"
    return None


def _found() -> tuple[str, ...]:
    if not (compiler := find()):
        cause = why_none()
        raise CompilerError(
            f"{cause[0].upper()}{cause[1:]}. Install gcc or clang (Debian and Ubuntu: apt install "
            "gcc; macOS: xcode-select --install), or name yours in the environment variable CC."
        )
    return compiler


def _run(command: list[str]) -> str:
    done = subprocess.run(command, input="", capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise CompilerError(f"The C compiler {command[0]!r} failed: {done.stderr.strip()[:500]}")
    return done.stdout


@functools.cache
def _tuning(compiler: tuple[str, ...]) -> tuple[list[str], str]:
    """Return the flags for this processor, and macros that name it and the compiler's version."""
    for flags in map(str.split, _TUNINGS):
        with contextlib.suppress(CompilerError):
            lines = _run([*compiler, *flags, "-dM", "-E", "-x", "c", "-"]).splitlines()
            return flags, "\n".join(sorted(lines))
    return [], ""  # The build will fail too, with the compiler's own message.


def built_once(key: Sequence[str], build: Callable[[], bytes]) -> bytes:
    """Return the result of `build`, cached. `key` must hold all that the result depends on."""
    if not (folder := _cache_folder()):
        return build()
    entry = folder / _digest(key)
    with contextlib.suppress(OSError):
        checksum, _, content = entry.read_bytes().partition(b"\n")
        entry.touch()
        if checksum == _checksum(content):  # Loading half of a library would crash.
            return content
    content = build()
    with contextlib.suppress(OSError):  # A full disk, or another process tidying up.
        with files.replacing(entry) as draft:
            draft.write_bytes(_checksum(content) + b"\n" + content)
        for old in sorted(folder.glob("[!.]*"), key=os.path.getmtime)[:-_MAX_CACHED]:
            old.unlink()
    return content


def _cache_folder() -> Path | None:
    """Return None if someone else could have put code in it."""
    with contextlib.suppress(OSError, RuntimeError, AttributeError):  # No home, or no user ids.
        folder = files.cache_folder() / "native"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if folder.stat().st_uid == os.getuid() and not folder.stat().st_mode & 0o022:
            return folder
    return None


def _digest(key: Sequence[str]) -> str:
    return _checksum("\0".join(key).encode()).decode()


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()
