"""The entry point of `keras-ttrnn`.

It stands outside the package because importing the package imports Keras and its back end. That
takes seconds, and their native libraries write notices to standard error unless silenced first.
"""

import contextlib
import importlib.util
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any

_BACKENDS = ("tensorflow", "jax", "torch")


def main() -> int:
    # An exception in the midst of an import can come out as any other, or not at all.
    usual = signal.signal(signal.SIGINT, _exit_at_once)
    with _package_unloaded():
        from keras_ttrnn.cli.flags import parse

        parse()  # For help or a mistake, it exits.
    # keras.json counts only without TensorFlow: some commands need it, and all have it by default.
    backend = os.environ.get("KERAS_BACKEND")
    if not backend and importlib.util.find_spec("tensorflow"):
        os.environ["KERAS_BACKEND"] = "tensorflow"
    elif backend and backend not in _BACKENDS:
        return _fail(f"KERAS_BACKEND must be one of {', '.join(_BACKENDS)}. Received: {backend!r}")
    is_quiet = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3"
    with _native_errors_dropped() if is_quiet else contextlib.nullcontext():
        try:
            from keras_ttrnn.cli.main import main as run
        except ModuleNotFoundError as error:
            return _fail(str(error))
        signal.signal(signal.SIGINT, usual)
        return run()


def _fail(message: str) -> int:
    print(f"keras-ttrnn: error: {message}", file=sys.stderr)
    return 1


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
