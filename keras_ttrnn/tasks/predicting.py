"""Answer new data with a model that knows how to read it."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.data import sources
from keras_ttrnn.data.dataset import Examples, batches
from keras_ttrnn.data.schema import Schema
from keras_ttrnn.data.text import normalised
from keras_ttrnn.layers import arguments
from keras_ttrnn.tasks.kinds.text import NextCharacter
from keras_ttrnn.tasks.stored import Model, Stored, open_model

_LENGTH, _MAX_LENGTH = 200, 100_000
_FILE_NAME = re.compile(r"\S+\.[a-z]{2,4}")


def predict(
    model: Model,
    data: Any,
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
    stored = open_model(model)
    if out is not None:
        if Path(out).suffix.lower() not in ("", ".csv", ".txt"):
            raise ValueError(f"The answers are CSV, so name a .csv file. Received: {str(out)!r}")
        files.prepare([Path(out)], inputs=[model, data])
    if isinstance(stored.task, NextCharacter):
        prompt = _prompt(data, stored.task.schema)
        length = _LENGTH if length is None else arguments.integer("length", length, _MAX_LENGTH)
        if not 0 <= (temperature := temperature or 0) < np.inf:
            raise ValueError(f"`temperature` must be 0 or more. Received: {temperature!r}")
        answer = stored.model.predict_on_batch
        added = stored.task.continuation(answer, prompt, length, temperature, seed or 0)
        frame = pd.DataFrame({"prompt": [prompt], "continuation": [added]})
    elif (length, temperature, seed) != (None, None, None):
        raise ValueError("--length, --temperature and --seed are for a model of text.")
    else:
        frame = _answers(stored, sources.read(data, stored.task.schema, labelled=False))
    if out is not None:
        files.save_csv(frame, Path(out))
    return frame


def _answers(stored: Stored, examples: Examples) -> pd.DataFrame:
    x, target = examples.x, stored.task.schema.target
    reporting.notes(examples.notes)
    leading = x.shape[: 1 + target.is_per_step]
    outputs = np.empty((*leading, len(target.outputs)), np.float32)
    for part in progress.tracked("predicting", batches(x)):
        outputs[part] = stored.model.predict_on_batch(x[part])
    keys = examples.keys
    if target.is_per_step:
        keys = dict(zip(("example", "step"), np.indices(leading).reshape(2, -1), strict=True))
    answers = stored.task.columns(outputs.reshape(-1, outputs.shape[-1]))
    # A column of the user's may be named as an answer is, such as a target called "row".
    keys = {f"{name} (key)" if name in answers else name: keys[name] for name in keys}
    return pd.DataFrame({**keys, **answers}, copy=False)


def _prompt(data: Any, schema: Schema) -> str:
    is_prompt = isinstance(data, str) and not os.path.isfile(data)
    if is_prompt and _FILE_NAME.fullmatch(data):
        raise ValueError(f"There is no file {data!r}. If that is the prompt, put it in a file.")
    if not (prompt := normalised(data) if is_prompt else sources.text_of(data, schema)):
        raise ValueError("The prompt is empty. Give at least one character to continue.")
    return prompt
