"""The fast layers, by the names that commands and recipes call them."""

from keras_ttrnn.layers.gru import TTGRU
from keras_ttrnn.layers.lstm import TTLSTM
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN

GATED_LAYERS: dict[str, type[TTSequenceLayer]] = {"lstm": TTLSTM, "gru": TTGRU}
LAYERS: dict[str, type[TTSequenceLayer]] = {**GATED_LAYERS, "rnn": TTSimpleRNN}
