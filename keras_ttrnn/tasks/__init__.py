"""A user's own task: its data, its models, their training recipe and the comparison."""

from typing import TYPE_CHECKING

from keras_ttrnn import extras

if TYPE_CHECKING:
    from keras_ttrnn.data.audio.mel import log_mels as log_mels

# Importing `keras_ttrnn` registers the classes in `layers`, and must not load the rest.
_MODULES = {"log_mels": ".data.audio.mel"}
__all__ = list(_MODULES)
__getattr__ = extras.on_first_use(__name__, _MODULES)
