"""Read what to distil on, which may be a table, a text or recordings.

A keyword model's detector is chosen again on its recordings, since a threshold suits one set of
weights.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_ttrnn.compression.batches import BATCH_SIZE
from keras_ttrnn.data import sources
from keras_ttrnn.data.audio.mel import in_settings
from keras_ttrnn.data.dataset import Dataset, Values, sample_batches
from keras_ttrnn.data.inputs import UserData, read_batches, read_data
from keras_ttrnn.data.npz import holds_arrays
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Schema, Table, Text
from keras_ttrnn.data.stored_schema import Stream, schema_of, stream_of, to_json
from keras_ttrnn.data.table.notes import listed
from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.models.carrying import Carry, ModelInputs, declared_inputs
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.tasks.copies import has_every_step
from keras_ttrnn.tasks.streams import judging
from keras_ttrnn.tasks.streams.sounds import cut

_REMOVED = (
    "The new model has no detector, because the original's threshold does not suit new weights. "
    "`listen` needs one, and so does the C that reports events. To choose one, compress with the "
    "labelled recordings as --data, and other sounds as --negatives."
)


def read_examples(
    source: object,
    model: keras.Model,
    carry: Carry | None = None,
    flags: Mapping[str, Any] = {},
    seed: int = 0,
) -> tuple[UserData, list[str]]:
    """Return the examples, and sentences on how they were read.

    Args:
        flags: Fields of `Question`. With none, a model that knows its table reads it as it learnt.
    """
    schema, expected = schema_of(model), declared_inputs(model, carry)
    knows_table = schema is not None and isinstance(schema.source, Table)
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    is_source = not holds_arrays(path) if path else knows_table and isinstance(source, pd.DataFrame)
    if path and not is_source:
        sources.check_flags(Question(**flags), f"{str(source)!r} holds arrays")
    if isinstance(source, Dataset):
        data = source
    elif not is_source:
        is_compiled = getattr(model, "_compile_config", None) is not None
        return read_data(source, expected, with_labels=is_compiled and not carry), []
    elif schema and knows_table and not flags:
        examples = sources.read(source, schema, labelled=False)
        batches = sample_batches(examples.x, BATCH_SIZE, seed)
        note = f"Sampled {sum(map(len, batches)):,} of the {len(examples.x):,} examples."
        return _for_model(batches, model, expected, schema), [*examples.notes, note]
    else:
        audio = in_settings(schema.front_end) if schema and schema.front_end else None
        question = Question(**flags, stream=False, front_end=audio)
        data = sources.learn(source, seed, question=question, adapts_training=False)
    batches, generator = sample_batches(data.train.x, BATCH_SIZE, seed), np.random.default_rng(seed)
    note = f"Sampled {sum(map(len, batches)):,} of the {len(data.train.x):,} training examples."
    if data.backgrounds and len(negatives := data.backgrounds[0].negatives):  # As many clips again.
        clips = (np.stack([cut(negatives, len(x), generator) for x in batch]) for batch in batches)
        batches = [np.concatenate(pair) for pair in zip(batches, clips, strict=True)]
    return _for_model(batches, model, expected, data.schema), [*data.notes, note]


def _for_model(
    batches: list[Values], model: keras.Model, expected: ModelInputs | None, schema: Schema
) -> UserData:
    try:
        data = read_batches(batches, expected)
    except ValueError as error:
        names = [feature.name for feature in schema.features]
        features = f" Its features are {listed(names)}." if names else ""
        raise ValueError(
            f"{error}{features} Give the data that the model was trained on, read in the same way."
        ) from None
    embeddings = keras.layers.Embedding, TTEmbedding
    sizes = [layer.input_dim for layer in all_layers(model) if isinstance(layer, embeddings)]
    if expected and isinstance(schema.source, Text) and len(schema.target.classes) not in sizes:
        raise ValueError(
            f"The data was read as text of {len(schema.target.classes):,} kinds of character, but "
            "the model has no embedding of that many. Give the text that it was trained on, or "
            "its ids as .npy."
        )
    return data


def read_sounds(
    model: keras.Model, data: object, negatives: str | os.PathLike[str] | None, seed: int
) -> Dataset | None:
    """Return the recordings and negatives, split as `find` splits them. None without negatives.

    The recordings alone will not do: a threshold that is quiet on them fires on other speech.
    """
    if negatives is None:
        return None
    schema = schema_of(model)
    if not (schema and schema.is_stream and schema.front_end and has_every_step(model)):
        raise ValueError(
            "--negatives is for a model of a stream of sounds, as `search` or `compare` saved it."
        )
    if data is None:
        raise ValueError("--negatives needs --data: the recordings of each class.")
    question = Question(
        stream=True, front_end=in_settings(schema.front_end), negatives=os.fspath(negatives)
    )
    sounds = sources.learn(data, seed, question=question)
    if sounds.schema.target.classes != schema.target.classes:
        raise ValueError(
            f"The detector is chosen on the model's own classes, {list(schema.target.classes)}. "
            f"The data has {list(sounds.schema.target.classes)}."
        )
    return sounds


def renew_detector(small: keras.Model, sounds: Dataset | None) -> list[str]:
    """Change what the model stores about its detector, and return notes for the report."""
    if (stream := stream_of(small)) is None:
        return []
    if sounds:
        rate = stream.detector.false_alarms if stream.detector else judging.FALSE_ALARMS
        return judging.judge(small, sounds, rate)
    if stream.weights or not stream.detector:  # The weights are those that it was chosen for.
        return []
    (description,) = (each for each in all_layers(small) if isinstance(each, DataDescription))
    description.add(stream=to_json(Stream, replace(stream, detector=None)))
    return [_REMOVED]
