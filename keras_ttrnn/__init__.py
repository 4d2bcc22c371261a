"""Recurrent layers for Keras whose weights are tensor trains.

The names in `__all__` are the public API. Importing the package registers its layers with Keras.
"""

import importlib
from typing import TYPE_CHECKING, Any

from keras_ttrnn.layers import permutation as _permutation  # noqa: F401 (saved models hold it)
from keras_ttrnn.layers.compat import AbstractRNNCell
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.gru import TTGRU, TTGRUCell
from keras_ttrnn.layers.lstm import TTLSTM, TTLSTMCell
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN, TTSimpleRNNCell

if TYPE_CHECKING:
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
    "expand",
    "export_litert",
]

# The layers need none of these, so they load on first use.
_LAZY = {"expand": "export.expansion", "export_litert": "export.litert"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
