"""Open a model together with what it knows of its data."""

import os
from pathlib import Path
from typing import NamedTuple, TypeAlias

from keras_ttrnn.data.stored_schema import from_json, schema_of
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.description import description_of
from keras_ttrnn.models.loading import load_model, refuse_pytorch
from keras_ttrnn.tasks.baselines import Baseline
from keras_ttrnn.tasks.kinds import Task, task_of

Model: TypeAlias = keras.Model | str | os.PathLike[str]


class Stored(NamedTuple):
    model: keras.Model
    task: Task

    def baselines(self) -> tuple[Baseline, ...]:
        description = description_of(self.model) or {}
        return from_json(tuple[Baseline, ...], description.get("baselines"))


def open_model(model: Model) -> Stored:
    refuse_pytorch(model)
    if isinstance(model, str | os.PathLike):
        model = load_model(Path(model))
    if not isinstance(model, keras.Model):
        raise TypeError(
            f"`model` must be a Keras model or its path. Received: {type(model).__name__}"
        )
    if (schema := schema_of(model)) is None:
        raise ValueError(
            "The model does not say how its data is read: it lacks the columns and their order, "
            "the categories, fill values, class names and vocabulary. `compare` and `search` save "
            "them in a model; those of an earlier release did not. Run the same `search` again, "
            "which adds them and trains nothing, or call `model.predict` on arrays."
        )
    return Stored(model, task_of(schema))
