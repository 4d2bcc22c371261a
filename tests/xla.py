"""XLA's flags. Most tests compile a loop in order to run it once, so it had best compile quickly.

A test that is marked `optimized` gets the code that users get. Such tests run first, because one
of the quick flags cannot be taken back.
"""

import os
import warnings

from keras_ttrnn.layers.backend.compat import BACKEND, framework

# A seventh of the time: no LLVM optimisation, and the older, simpler way to write fused kernels.
_QUICK = (
    "--xla_backend_optimization_level=0 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true"
)
_GIVEN = os.environ.get("XLA_FLAGS", "")
# XLA reads its flags once, unless told otherwise, and it aborts at a flag that it does not know.
_VERSION = tuple(map(int, framework.__version__.split(".")[:2]))
_CAN_CHANGE = BACKEND == "tensorflow" and _VERSION >= (2, 21)


def set_flags(is_optimized):
    if not _CAN_CHANGE:
        flags = _QUICK
    elif not is_optimized:
        flags = f"--xla_flags_reset=true {_QUICK}"
    else:
        if _QUICK in os.environ.get("XLA_FLAGS", ""):
            warnings.warn("This test runs too late for XLA's default kernels.", stacklevel=2)
        flags = "--xla_flags_reset=true --xla_backend_optimization_level=3"
    os.environ["XLA_FLAGS"] = f"{flags} {_GIVEN}".strip()
