"""keras-tuner, which only the extra `tuning` installs."""

from typing import Any

from keras_ttrnn import extras

kt: Any = extras.require("keras_tuner", "tuning")
extras.require("tensorboard", "tuning")  # Without it, every trial would fail.
tuner_utils: Any = extras.require("keras_tuner.src.engine.tuner_utils", "tuning")
