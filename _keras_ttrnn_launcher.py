"""The entry point of `keras-ttrnn`.

It stands outside the package because importing the package imports TensorFlow, whose native
libraries write notices to standard error unless they are silenced first.
"""

import contextlib
import os
import sys
from collections.abc import Iterator


def main() -> int:
    os.environ["KERAS_BACKEND"] = "tensorflow"
    is_quiet = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3"
    with _native_errors_dropped() if is_quiet else contextlib.nullcontext():
        from keras_ttrnn.cli.main import main as run

        return run()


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
