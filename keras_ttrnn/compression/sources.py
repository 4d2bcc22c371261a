"""Read examples from a file, a folder or a DataFrame."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from keras_ttrnn.compression.batches import BATCH_SIZE
from keras_ttrnn.data import sources
from keras_ttrnn.data.audio.mel import in_settings
from keras_ttrnn.data.dataset import Dataset, Values, sample_batches
from keras_ttrnn.data.inputs import holds_arrays, load_inputs, load_named
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Schema, Table, Text
from keras_ttrnn.data.stored_schema import schema_of
from keras_ttrnn.data.table.notes import listed
from keras_ttrnn.layers.backend.compat import all_layers, input_structure, keras
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.models.carrying import Carry, named_inputs
from keras_ttrnn.tasks.streams.sounds import cut


def examples_of(
    source: Any,
    model: Any,
    flags: Mapping[str, Any] = {},
    seed: int = 0,
    carry: Carry | None = None,
) -> tuple[Any, list[str]]:
    """Return what to distil on, and sentences on how it was read. Arrays come back as they are.

    Args:
        flags: Fields of `Question`. With none, a model that knows its table reads it as it learnt.
    """
    if isinstance(source, Dataset):
        return _of_training(model, source, seed)
    is_path = isinstance(source, str | os.PathLike)
    if not (is_path or isinstance(source, pd.DataFrame)):
        return source, []
    schema = schema_of(model)
    knows_table = schema is not None and isinstance(schema.source, Table)
    if not (is_path or knows_table):
        return source, []
    if is_path and holds_arrays(Path(source)):
        sources.check_flags(Question(**flags), f"{str(source)!r} holds arrays")
        names = named_inputs(model) if input_structure(model) is not None else {}
        if named := load_named(Path(source), [x for x in names if x not in (carry or {}).values()]):
            return (named if carry or len(named) > 1 else next(iter(named.values()))), []
        inputs, labels = load_inputs(Path(source))
        return (inputs if labels is None else (inputs, labels)), []
    if schema and knows_table and not flags:
        examples = sources.read(source, schema, labelled=False)
        batches = sample_batches(examples.x, BATCH_SIZE, seed)
        note = f"Sampled {sum(map(len, batches)):,} of the {len(examples.x):,} examples."
        return _as_dataset(model, schema, batches), [*examples.notes, note]
    audio = in_settings(schema.front_end) if schema and schema.front_end else None
    question = Question(**flags, stream=False, front_end=audio)
    data = sources.learn(source, seed, question=question, adapts_training=False)
    return _of_training(model, data, seed)


def _of_training(model: keras.Model, data: Dataset, seed: int) -> tuple[Any, list[str]]:
    """Sample the training split. Any negatives add as many clips again, cut at random."""
    batches, generator = sample_batches(data.train.x, BATCH_SIZE, seed), np.random.default_rng(seed)
    note = f"Sampled {sum(map(len, batches)):,} of the {len(data.train.x):,} training examples."
    if data.backgrounds and len(negatives := data.backgrounds[0].negatives):
        clips = (np.stack([cut(negatives, len(x), generator) for x in batch]) for batch in batches)
        batches = [np.concatenate(pair) for pair in zip(batches, clips, strict=True)]
    return _as_dataset(model, data.schema, batches), [*data.notes, note]


def _as_dataset(model: keras.Model, schema: Schema, batches: list[Values]) -> tf.data.Dataset:
    steps = {batch.shape[1] for batch in batches}
    shape = (steps.pop() if len(steps) == 1 else None, *batches[0].shape[2:])
    _check_fit(model, schema, shape)
    # Compression takes no padding, but a dataset's batches may differ in length.
    spec = tf.TensorSpec((None, *shape), batches[0].dtype)
    return tf.data.Dataset.from_generator(lambda: batches, output_signature=spec)


def _check_fit(model: Any, schema: Schema, shape: tuple[int | None, ...]) -> None:
    if (inputs := input_structure(model)) is None:
        return  # Compression says what such a model lacks.
    wanted = [tuple(tensor.shape[1:]) for tensor in tf.nest.flatten(inputs)]
    if wanted[1:] or not tf.TensorShape(shape).is_subtype_of(tf.TensorShape(wanted[0])):
        names = [feature.name for feature in schema.features]
        features = f" Its features are {listed(names)}." if names else ""
        raise ValueError(
            f"The model takes examples of the shape {' and '.join(map(str, wanted))}, but the data "
            f"gives {shape}.{features} Give the data that it was trained on, read in the same way."
        )
    embeddings = keras.layers.Embedding, TTEmbedding
    sizes = [layer.input_dim for layer in all_layers(model) if isinstance(layer, embeddings)]
    if isinstance(schema.source, Text) and len(schema.target.classes) not in sizes:
        raise ValueError(
            f"The data was read as text of {len(schema.target.classes):,} kinds of character, but "
            "the model has no embedding of that many. Give the text that it was trained on, or "
            "its ids as .npy."
        )
