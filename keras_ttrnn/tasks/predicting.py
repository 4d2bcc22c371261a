"""Answer new data with a model that knows how to read it."""

import os
import re
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.data import sources
from keras_ttrnn.data.dataset import Examples, batches
from keras_ttrnn.data.schema import Schema, schema_of
from keras_ttrnn.data.text import normalised
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.loading import load_model, refuse_pytorch
from keras_ttrnn.tasks.kinds import Task, task_of
from keras_ttrnn.tasks.kinds.classes import NextCharacter

Model: TypeAlias = keras.Model | str | os.PathLike[str]

_LENGTH, _MAX_LENGTH = 200, 100_000
_FILE_NAME = re.compile(r"\S+\.[a-z]{2,4}")


def predict(
    model: Model,
    data: object,
    *,
    out: str | os.PathLike[str] | None = None,
    length: int | None = None,
    temperature: float | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Return a row of answers for each example in `data`, which is read as the model learnt to.

    For a table with a window, that is each row at which a whole window ends, the last included,
    with its time and group, in time order within each group. The answer's column has the target's
    name, or `power+1` to `power+24` for a range of horizons. With an interval, `NAME low` and
    `NAME high` follow each. A class comes by name, followed by `p(NAME)` for each class. Notes on
    the reading, such as of a new category, go to standard error.

    Rows at the end whose target is empty are the future: a forecast reads only their `known`
    columns, and its answers stop where those run out.

    Args:
        model: One from `find` or `compare`, or its path. It may have been compressed or expanded.
        data: A table's path or a DataFrame; an array, or an `.npy` or `.npz` file; an audio file or
            a folder of them. For a model of text: a prompt, or a file that holds one.
        out: A CSV file to write the answers to.
        length: For text: the characters to add. Default: 200.
        temperature: For text: 0, the default, takes the likeliest character each time, and 1 draws
            it by its probability.
        seed: For those draws. Default: 0.
    """
    network, task = open_model(model)
    if out is not None:
        if Path(out).suffix.lower() not in ("", ".csv", ".txt"):
            raise ValueError(f"The answers are CSV, so name a .csv file. Received: {str(out)!r}")
        files.prepare([Path(out)], inputs=[model, data])
    if isinstance(task, NextCharacter):
        prompt = _prompt(data, task.schema)
        length = _LENGTH if length is None else arguments.integer("length", length, _MAX_LENGTH)
        if not 0 <= (temperature := temperature or 0) < np.inf:
            raise ValueError(f"`temperature` must be 0 or more. Received: {temperature!r}")
        answer = network.predict_on_batch
        added = task.continuation(answer, prompt, length, temperature, seed or 0)
        frame = pd.DataFrame({"prompt": [prompt], "continuation": [added]})
    elif (length, temperature, seed) != (None, None, None):
        raise ValueError("--length, --temperature and --seed are for a model of text.")
    else:
        frame = _answers(network, task, sources.read(data, task.schema, labelled=False))
    if out is not None:
        files.save_csv(frame, Path(out))
    return frame


def open_model(model: Model) -> tuple[keras.Model, Task]:
    """Return a model, loaded if need be, and the task that it was trained for."""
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
            "them in a model. If it came from `search`, run the same command again, which adds "
            "them and trains nothing. Otherwise call `model.predict` on arrays."
        )
    return model, task_of(schema)


def _answers(model: keras.Model, task: Task, examples: Examples) -> pd.DataFrame:
    x, target = examples.x, task.schema.target
    reporting.notes(examples.notes)
    leading = x.shape[: 1 + target.is_per_step]
    outputs = np.empty((*leading, len(target.outputs)), np.float32)
    for part in progress.tracked("predicting", batches(x)):
        outputs[part] = model.predict_on_batch(x[part])
    keys = examples.keys
    if target.is_per_step:
        keys = dict(zip(("example", "step"), np.indices(leading).reshape(2, -1), strict=True))
    answers = task.columns(outputs.reshape(-1, outputs.shape[-1]))
    # A column of the user's may be named as an answer is, such as a target called "row".
    keys = {f"{name} (key)" if name in answers else name: keys[name] for name in keys}
    return pd.DataFrame({**keys, **answers}, copy=False)


def _prompt(data: object, schema: Schema) -> str:
    if not isinstance(data, str) or os.path.isfile(data):
        prompt = sources.text_of(data, schema)
    elif _FILE_NAME.fullmatch(data):
        raise ValueError(f"There is no file {data!r}. If that is the prompt, put it in a file.")
    else:
        prompt = normalised(data)
    if not prompt:
        raise ValueError("The prompt is empty. Give at least one character to continue.")
    return prompt
