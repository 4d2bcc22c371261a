"""The entry point of `keras-ttrnn`.

It stands outside the package because importing the package imports TensorFlow. That takes seconds,
and its native libraries write notices to standard error unless they are silenced first.
"""

import contextlib
import importlib.util
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any


def main() -> int:
    # An exception in the midst of an import can come out as any other, or not at all.
    usual = signal.signal(signal.SIGINT, _exit_at_once)
    with _package_unloaded():
        from keras_ttrnn.cli.flags.parsing import parse

        parse()  # For help or a mistake, it exits.
    os.environ["KERAS_BACKEND"] = "tensorflow"
    is_quiet = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3"
    with _native_errors_dropped() if is_quiet else contextlib.nullcontext():
        from keras_ttrnn.cli.main import main as run

        signal.signal(signal.SIGINT, usual)
        return run()


def _exit_at_once(*_: object) -> None:
    print("keras-ttrnn: interrupted", file=sys.stderr, flush=True)
    os._exit(128 + signal.SIGINT)


@contextlib.contextmanager
def _package_unloaded() -> Iterator[None]:
    """Let the package's modules be imported without its `__init__`, and then forget them."""
    before = set(sys.modules)
    spec: Any = importlib.util.find_spec("keras_ttrnn")
    sys.modules.setdefault(spec.name, importlib.util.module_from_spec(spec))
    try:
        yield
    finally:
        for name in sys.modules.keys() - before:
            if name.partition(".")[0] == spec.name:
                del sys.modules[name]


@contextlib.contextmanager
def _native_errors_dropped() -> Iterator[None]:
    """Point descriptor 2 at nothing, while Python's `sys.stderr` keeps the real stream."""
    original, saved = sys.stderr, os.dup(2)
    with (
        open(saved, "w", buffering=1, encoding=original.encoding, errors=original.errors) as real,
        open(os.devnull, "w") as nothing,
        contextlib.redirect_stderr(real),
    ):
        os.dup2(nothing.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
