"""XLA's flags. Most tests compile a loop in order to run it once, so it had best compile quickly.

A test that is marked `optimized` gets the code that users get.
"""

import contextlib
import os

import tensorflow as tf

from keras_ttrnn.backend.compat import BACKEND
from keras_ttrnn.engine.compiled.scan import forget_programs

# A seventh of the time: no LLVM optimisation, and the older, simpler way to write fused kernels.
_QUICK = (
    "--xla_backend_optimization_level=0",
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
)
# XLA reads its flags once, unless told otherwise, and it aborts at a flag that it does not know.
_CAN_CHANGE = tuple(map(int, tf.__version__.split(".")[:2])) >= (2, 21)
_ALWAYS = (os.environ.get("XLA_FLAGS", ""), *["--xla_flags_reset=true"] * _CAN_CHANGE)


def _set_flags(*flags):
    os.environ["XLA_FLAGS"] = " ".join([*flags, *_ALWAYS]).strip()


def compile_quickly():
    _set_flags(*_QUICK)


@contextlib.contextmanager
def optimizing():
    if BACKEND != "tensorflow" or not _CAN_CHANGE:
        yield
        return
    forget_programs()  # Or an equal layer of an earlier test would lend its code.
    _set_flags()
    try:
        yield
    finally:
        compile_quickly()
