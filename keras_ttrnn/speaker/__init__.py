"""Speaker verification with a TT encoder. It needs the extra `speaker`."""

from keras_ttrnn.layers.ge2e import GE2EHead, GE2ELoss
from keras_ttrnn.speaker.audio import load_audio
from keras_ttrnn.speaker.batches import ge2e_batches
from keras_ttrnn.speaker.embedding import embed
from keras_ttrnn.speaker.encoder import load_encoder
from keras_ttrnn.speaker.evaluation import Validation
from keras_ttrnn.speaker.metrics import equal_error_rate

__all__ = [
    "GE2EHead",
    "GE2ELoss",
    "Validation",
    "embed",
    "equal_error_rate",
    "ge2e_batches",
    "load_audio",
    "load_encoder",
]
