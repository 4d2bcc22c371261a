"""Speaker verification with a TT encoder. It needs the extra `speaker`."""

from typing import TYPE_CHECKING

from keras_ttrnn import extras

if TYPE_CHECKING:
    from keras_ttrnn.data.audio.decoding import load_audio as load_audio
    from keras_ttrnn.speaker.data.batches import ge2e_batches as ge2e_batches
    from keras_ttrnn.speaker.evaluation.metrics import equal_error_rate as equal_error_rate
    from keras_ttrnn.speaker.evaluation.validation import Validation as Validation
    from keras_ttrnn.speaker.model.embedding import embed as embed
    from keras_ttrnn.speaker.model.encoder import load_encoder as load_encoder
    from keras_ttrnn.speaker.model.ge2e import GE2EHead as GE2EHead
    from keras_ttrnn.speaker.model.ge2e import GE2ELoss as GE2ELoss

# Importing `keras_ttrnn` registers the layers in `model`, and must not load the rest.
_MODULES = {
    "GE2EHead": "model.ge2e",
    "GE2ELoss": "model.ge2e",
    "Validation": "evaluation.validation",
    "embed": "model.embedding",
    "equal_error_rate": "evaluation.metrics",
    "ge2e_batches": "data.batches",
    "load_audio": ".data.audio.decoding",
    "load_encoder": "model.encoder",
}
__all__ = list(_MODULES)
__getattr__ = extras.on_first_use(__name__, _MODULES)
