"""Tell whether Keras itself is tracing a step. Such a trace is never saved or converted."""

import sys
import traceback
from collections.abc import Iterator

from keras_ttrnn.layers.backend.compat import keras

_METHODS = {"fit", "evaluate", "predict", "train_on_batch", "test_on_batch", "predict_on_batch"}


def callers() -> Iterator[tuple[str, str]]:
    """Yield the module and the name of each running function, the innermost first."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        yield frame.f_globals.get("__name__", ""), frame.f_code.co_name


def is_in_keras_step() -> bool:
    for module, name in callers():
        if module.startswith(f"{keras.__name__}.src.callbacks"):  # It may be exporting the model.
            return False
        if module.startswith(f"{keras.__name__}.src.") and name in _METHODS:
            return True
    return False
