"""Recurrent layers for Keras whose weights are tensor trains.

The names in `__all__` are the public API. Importing the package registers its layers with Keras.
"""

from typing import TYPE_CHECKING, Any

from keras_ttrnn import extras, migrations
from keras_ttrnn.layers import convolution as _tt_convolution  # noqa: F401
from keras_ttrnn.layers import plumbing as _plumbing  # noqa: F401
from keras_ttrnn.layers.backend import compat as _compat
from keras_ttrnn.layers.backend.recurrent import AbstractRNNCell
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.engine import set_engine
from keras_ttrnn.layers.gru import TTGRU, TTGRUCell
from keras_ttrnn.layers.initializers import ChronoBias
from keras_ttrnn.layers.lstm import TTLSTM, TTLSTMCell
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN, TTSimpleRNNCell

# Importing these registers their classes.
from keras_ttrnn.models import description as _description  # noqa: F401
from keras_ttrnn.models import twins as _twins  # noqa: F401
from keras_ttrnn.speaker import layers as _speaker_layers  # noqa: F401
from keras_ttrnn.tasks import layers as _task_layers  # noqa: F401
from keras_ttrnn.version import __version__ as __version__

if TYPE_CHECKING:
    from keras_ttrnn.compression.compress import compress as compress
    from keras_ttrnn.export.c.exporting import export_c as export_c
    from keras_ttrnn.export.c.exporting import native as native
    from keras_ttrnn.export.litert import export_litert as export_litert
    from keras_ttrnn.export.onnx import export_onnx as export_onnx
    from keras_ttrnn.models.expansion import expand as expand
    from keras_ttrnn.models.importing.importing import import_onnx as import_onnx
    from keras_ttrnn.tasks.comparing import compare as compare
    from keras_ttrnn.tasks.evaluating import evaluate as evaluate
    from keras_ttrnn.tasks.finding import find as find
    from keras_ttrnn.tasks.listening import listen as listen
    from keras_ttrnn.tasks.predicting import predict as predict

# The module of each function. It is imported when the function is first used.
_MODULES = {
    "compare": "tasks.comparing",
    "compress": "compression.compress",
    "evaluate": "tasks.evaluating",
    "expand": "models.expansion",
    "export_c": "export.c.exporting",
    "export_litert": "export.litert",
    "export_onnx": "export.onnx",
    "find": "tasks.finding",
    "import_onnx": "models.importing.importing",
    "listen": "tasks.listening",
    "native": "export.c.exporting",
    "predict": "tasks.predicting",
}
__all__ = [
    "TTGRU",
    "TTLSTM",
    "AbstractRNNCell",
    "ChronoBias",
    "TTDense",
    "TTEmbedding",
    "TTGRUCell",
    "TTLSTMCell",
    "TTSimpleRNN",
    "TTSimpleRNNCell",
    "set_engine",
    *_MODULES,
]


def __getattr__(name: str) -> Any:
    if name in ("compress", "export_litert") and _compat.BACKEND != "tensorflow":
        # Their modules import TensorFlow. Only a call may fail, or `import *` would too.
        return lambda *args, **kwargs: _compat.tensorflow(f"`{name}`")
    return extras.on_first_use(__name__, _MODULES)(name)


migrations.keep_moved_modules()
