"""The Keras layers.

- `lstm.py`, `gru.py` and `simple_rnn.py` each hold one kind of cell: its equations, the cell and
  the sequence layer. `cell.py` and `sequence.py` are their base classes.
- `dense.py`, `convolution.py` and `embedding.py` are the other tensor-train layers.
- `kernel.py` makes and reads the variables of a tensor train, and `initializers.py` fills them.
- `engine/` runs a sequence layer's loop over time.
- `backend/` hides the differences between versions of Keras, and between its back ends.
"""

from keras_ttrnn.layers.gru import TTGRU
from keras_ttrnn.layers.lstm import TTLSTM
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN

# The sequence layers, by the names that commands and recipes use.
GATED_LAYERS: dict[str, type[TTSequenceLayer]] = {"lstm": TTLSTM, "gru": TTGRU}
LAYERS: dict[str, type[TTSequenceLayer]] = {**GATED_LAYERS, "rnn": TTSimpleRNN}
