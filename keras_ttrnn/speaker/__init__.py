"""Speaker verification with a TT encoder. It needs the extra `speaker`."""

from typing import TYPE_CHECKING

from keras_ttrnn import extras

if TYPE_CHECKING:
    from keras_ttrnn.data.audio.decoding import load_audio as load_audio
    from keras_ttrnn.speaker.batches import ge2e_batches as ge2e_batches
    from keras_ttrnn.speaker.encoder import embed as embed
    from keras_ttrnn.speaker.encoder import load_encoder as load_encoder
    from keras_ttrnn.speaker.evaluation import Validation as Validation
    from keras_ttrnn.speaker.evaluation import equal_error_rate as equal_error_rate
    from keras_ttrnn.speaker.layers import GE2EHead as GE2EHead
    from keras_ttrnn.speaker.layers import GE2ELoss as GE2ELoss

# Importing `keras_ttrnn` registers the classes in `layers.py`, and must not load the rest.
_MODULES = {
    "GE2EHead": "layers",
    "GE2ELoss": "layers",
    "Validation": "evaluation",
    "embed": "encoder",
    "equal_error_rate": "evaluation",
    "ge2e_batches": "batches",
    "load_audio": ".data.audio.decoding",
    "load_encoder": "encoder",
}
__all__ = list(_MODULES)
__getattr__ = extras.on_first_use(__name__, _MODULES)
