"""Bring back the winning model, and save it so that it loads."""

import warnings
from pathlib import Path
from typing import Any

from keras_ttrnn import files
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.copying import overridden
from keras_ttrnn.search.tuner import kt

_SHAPES = "build_config.json"  # keras-tuner writes this on Keras 3 alone.


def record_shapes(model: Any, tuner: Any, trial: Any) -> None:
    """A model with no `keras.Input` learns its shapes from the data."""
    path = Path(tuner.get_trial_dir(trial.trial_id), _SHAPES)
    if model is not None and not path.exists():
        files.write_json(path, model.get_build_config())


def build_as_trained(model: Any, tuner: Any, trial: Any) -> Any:
    if not model.built:
        model.build_from_config(files.read_json(Path(tuner.get_trial_dir(trial.trial_id), _SHAPES)))
    return model


def load(tuner: Any, trial: Any) -> Any:
    has_own_way = type(tuner).load_model is not kt.Tuner.load_model
    if isinstance(tuner, kt.SklearnTuner) or (tuner.hypermodel is None and not has_own_way):
        raise ValueError("The tuner has no Keras hypermodel, and no `load_model` of its own.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping variable loading for optimizer")
        return build_as_trained(tuner.load_model(trial), tuner, trial)


def save(model: Any, path: Path) -> None:
    """Leave out the loss, metrics and optimizer if Keras could not load one of them again."""
    try:
        config = model.get_compile_config()
        keras.saving.deserialize_keras_object(config)
    except Exception:  # A user's class may fail in any way.
        config = None
    with overridden(model, get_compile_config=lambda: config), files.replacing(path) as draft:
        model.save(str(draft))
