"""Recurrent layers for Keras whose weights are tensor trains.

The names in `__all__` are the public API. Importing the package registers its layers with Keras.
"""

import importlib
from typing import TYPE_CHECKING, Any

# Saved models hold the layers of these three.
from keras_ttrnn.layers import ge2e as _ge2e  # noqa: F401
from keras_ttrnn.layers import mel as _mel  # noqa: F401
from keras_ttrnn.layers import permutation as _permutation  # noqa: F401
from keras_ttrnn.layers.compat import AbstractRNNCell
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.gru import TTGRU, TTGRUCell
from keras_ttrnn.layers.lstm import TTLSTM, TTLSTMCell
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN, TTSimpleRNNCell

if TYPE_CHECKING:
    from keras_ttrnn.compression.compress import compress
    from keras_ttrnn.export.expansion import expand
    from keras_ttrnn.export.litert import export_litert

__version__ = "0.1.0"
__all__ = [
    "TTGRU",
    "TTLSTM",
    "AbstractRNNCell",
    "TTDense",
    "TTEmbedding",
    "TTGRUCell",
    "TTLSTMCell",
    "TTSimpleRNN",
    "TTSimpleRNNCell",
    "compress",
    "expand",
    "export_litert",
]

# The layers need none of these, so they load on first use.
_LAZY = {
    "compress": "compression.compress",
    "expand": "export.expansion",
    "export_litert": "export.litert",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
