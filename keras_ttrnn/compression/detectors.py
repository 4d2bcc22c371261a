"""Choose a keyword model's detector again, or remove it. A threshold suits one set of weights."""

from dataclasses import replace
from typing import Any

from keras_ttrnn.data import sources
from keras_ttrnn.data.audio.mel import in_settings
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.stored_schema import Stream, schema_of, stream_of, to_json
from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.tasks.copies import has_every_step
from keras_ttrnn.tasks.streams import judging

_REMOVED = (
    "The new model has no detector, because the original's threshold does not suit new weights. "
    "`listen` needs one, and so does the C that reports events. To choose one, compress with the "
    "labelled recordings as --data, and other sounds as --negatives."
)


def read_sounds(model: keras.Model, data: Any, negatives: Any, seed: int = 0) -> Dataset | None:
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
    question = Question(stream=True, front_end=in_settings(schema.front_end), negatives=negatives)
    sounds = sources.learn(data, seed, question=question)
    if sounds.schema.target.classes != schema.target.classes:
        raise ValueError(
            f"The detector is chosen on the model's own classes, {list(schema.target.classes)}. "
            f"The data has {list(sounds.schema.target.classes)}."
        )
    return sounds


def renew(small: keras.Model, sounds: Dataset | None) -> list[str]:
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
