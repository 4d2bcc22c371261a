"""Which engine the user has asked for."""

import contextlib
from collections.abc import Iterator

_ENGINES = ("auto", "native", "tensorflow")
_engine = "auto"


class Obstacle(Exception):
    """The native engine cannot serve. The message says why."""


def set_engine(engine: str) -> None:
    """Choose what runs the sequence layers' loops, for the whole process.

    A model that has been fitted keeps its engine until it is compiled again, and a `tf.function`
    until it is traced again. A graph that is made for export never holds the native one.

    Args:
        engine: "auto", the default, takes generated code in Keras's `fit`, `evaluate` and
            `predict`, and for eager calls on TensorFlow and PyTorch: C on a CPU, and CUDA on an
            NVIDIA GPU under JAX or PyTorch. Elsewhere on a GPU it takes cuDNN where it can.
            "native" always takes generated code, in your own traced functions and on TensorFlow's
            GPUs too, and raises a `RuntimeError` that says why where that cannot serve.
            "tensorflow" always takes the back end's own operations, on JAX and PyTorch too.
    """
    global _engine
    if engine not in _ENGINES:
        raise ValueError(f"`engine` must be one of {_ENGINES}. Received: {engine!r}")
    _engine = engine


def engine() -> str:
    return _engine


@contextlib.contextmanager
def falling_back() -> Iterator[None]:
    """End the block quietly at an `Obstacle` or a failed build, unless the engine is forced."""
    try:
        yield
    except (Obstacle, OSError) as obstacle:
        cannot_serve(obstacle)


def cannot_serve(reason: str | Exception) -> None:
    if _engine == "native":
        raise RuntimeError(
            f"The native engine cannot serve: {str(reason).rstrip('.')}. With set_engine('auto'), "
            "the back end's own operations take over."
        )
