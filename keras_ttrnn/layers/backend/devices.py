"""What an accelerator does differently on each back end: how it rounds, and how it runs full."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from keras_ttrnn.layers.backend.compat import BACKEND, framework
from keras_ttrnn.layers.backend.internals import is_a


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Multiply in float32. By default a GPU may round the factors to TF32, with 10 bits."""
    with contextlib.ExitStack() as stack:
        if BACKEND == "jax":
            stack.enter_context(framework.default_matmul_precision("highest"))
        elif BACKEND == "tensorflow":
            config = framework.config.experimental
            enable = config.enable_tensor_float_32_execution
            stack.callback(enable, config.tensor_float_32_execution_enabled())
            enable(False)
        else:
            matmul, cudnn = framework.backends.cuda.matmul, framework.backends.cudnn
            if hasattr(cudnn, "conv"):  # From PyTorch 2.9.
                libraries, name, exact = [matmul, cudnn.conv, cudnn.rnn], "fp32_precision", "ieee"
            else:
                libraries, name, exact = [matmul, cudnn], "allow_tf32", False  # type: ignore[assignment]
            for library in libraries:
                stack.callback(setattr, library, name, getattr(library, name))
                setattr(library, name, exact)
        yield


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
