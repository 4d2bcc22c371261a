"""keras-tuner, which only the extra `tuning` installs."""

from typing import Any

from keras_ttrnn import extras
from keras_ttrnn.layers.backend.compat import BACKEND

kt: Any = extras.require("keras_tuner", "tuning")
if BACKEND == "tensorflow":  # Only there does each trial import it.
    extras.require("tensorboard", "tuning")
tuner_utils: Any = extras.require("keras_tuner.src.engine.tuner_utils", "tuning")
