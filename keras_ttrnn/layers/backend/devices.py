"""The processors: how many there are, how a GPU rounds, and how each runs out of memory."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from keras_ttrnn.layers.backend.compat import BACKEND, framework
from keras_ttrnn.layers.backend.internals import is_a


def allows_tf32() -> bool:
    """Whether the back end's own recurrent layers may round their operands to TF32 on a GPU."""
    if BACKEND == "jax":
        precision = framework.config.jax_default_matmul_precision
        return precision not in ("highest", "float32", "F32_F32_F32")
    if BACKEND == "tensorflow":
        return bool(framework.config.experimental.tensor_float_32_execution_enabled())
    flags, name, _ = _torch_tf32_flags()
    return getattr(flags[-1], name) in ("tf32", True)


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Multiply in float32. By default a GPU may round the factors to TF32, with 10 bits."""
    with contextlib.ExitStack() as stack:
        if BACKEND == "jax":
            stack.enter_context(framework.default_matmul_precision("highest"))
        elif BACKEND == "tensorflow":
            enable = framework.config.experimental.enable_tensor_float_32_execution
            stack.callback(enable, allows_tf32())
            enable(False)
        else:
            flags, name, exact = _torch_tf32_flags()
            for each in flags:
                stack.callback(setattr, each, name, getattr(each, name))
                setattr(each, name, exact)
        yield


def _torch_tf32_flags() -> tuple[list[object], str, object]:
    """Return the objects that hold the flag (the RNN's last), its name, and its value for off."""
    matmul, cudnn = framework.backends.cuda.matmul, framework.backends.cudnn
    if hasattr(cudnn, "conv"):  # From PyTorch 2.9, where the older flag may raise an error.
        return [matmul, cudnn.conv, cudnn.rnn], "fp32_precision", "ieee"
    return [matmul, cudnn], "allow_tf32", False


def is_out_of_memory(error: Exception) -> bool:
    # JAX has one class for all errors, and PyTorch has one of its own for a GPU alone.
    is_in_words = any(x in str(error) for x in ("RESOURCE_EXHAUSTED", "can't allocate memory"))
    return is_in_words or is_a(
        error, "builtins.MemoryError", "tensorflow.ResourceExhaustedError", "torch.OutOfMemoryError"
    )


@functools.cache
def usable_cores() -> int:
    """Count the cores that affinity and a container's quota leave. Thread pools, too, ask once."""
    import joblib  # It is slow to import, and most users of a saved model never get here.

    return int(joblib.cpu_count())


@functools.cache
def has_avx_512() -> bool:
    found = np.show_config("dicts").get("SIMD Extensions", {}).get("found", ())
    return any(name.startswith(("AVX512", "X86_V4")) for name in found)
