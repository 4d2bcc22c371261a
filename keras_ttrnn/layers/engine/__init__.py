"""Runs a sequence layer's loop over time. `loop.py` chooses among four engines:

- `native/` compiles the step to C on a CPU, or to CUDA on an NVIDIA GPU, and calls that.
- `cudnn.py` multiplies the cores out, and runs the dense layer in cuDNN.
- `xla.py` runs the step in TensorFlow's operations, compiled by XLA.
- `contraction.py` runs it in any back end's operations.
"""

_ENGINES = ("auto", "native", "tensorflow")
_engine = "auto"


class NativeUnavailableError(Exception):
    """Generated code cannot run this call. The message says why."""


def set_engine(engine: str) -> None:
    """Choose what runs the sequence layers' loops, for the whole process.

    A model that has been fitted keeps its engine until it is compiled again, and a `tf.function`
    until it is traced again. A graph that is traced for export never calls generated code.

    Args:
        engine: "auto", the default, uses generated code in Keras's `fit`, `evaluate` and
            `predict`, and for eager calls on TensorFlow and PyTorch: C on a CPU, and CUDA on an
            NVIDIA GPU under JAX or PyTorch. Elsewhere on a GPU it uses cuDNN where it can.
            "native" always uses generated code, in your own traced functions and on TensorFlow's
            GPUs too. Where that is not possible, it raises a `RuntimeError` that says why.
            "tensorflow" always uses the back end's own operations, on JAX and PyTorch too.
    """
    global _engine
    if engine not in _ENGINES:
        raise ValueError(f"`engine` must be one of {_ENGINES}. Received: {engine!r}")
    _engine = engine


def engine() -> str:
    return _engine


def raise_if_native(reason: str | Exception) -> None:
    """Call this before falling back to another engine, which `set_engine("native")` forbids."""
    if _engine == "native":
        raise RuntimeError(
            f"The native engine cannot run this layer: {str(reason).rstrip('.')}. With "
            "set_engine('auto'), the back end's own operations are used instead."
        )
