"""What a saved model holds as JSON: its schema, and how it does on an endless stream."""

import hashlib
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pydantic

from keras_ttrnn import migrations
from keras_ttrnn.data.schema import Schema
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.description import description_of

Value = TypeVar("Value")

MOST_LOSS = 0.02  # The accuracy that a stream may lose from single examples to joined ones.

NO_DETECTOR = (
    "The model has no detector. `search` and `compare` give one to a model of recordings, or of "
    "arrays with --stream and --front-end. `compress` chooses it again if it gets those as --data, "
    "and other sounds as --negatives."
)


@dataclass(frozen=True)
class Detector:
    """The rule that turns a stream's scores into events.

    Attributes:
        words: The classes that can be an event.
        threshold: The probability that the likeliest word must reach, for `hold` frames in a row.
        rest: The frames for which the same word is then not heard again.
        false_alarms: The rate an hour that `threshold` and `hold` were chosen for.
        found: The share of the words that it found when it was chosen, if that was recorded.
    """

    words: tuple[int, ...]
    threshold: float
    hold: int
    rest: int
    false_alarms: float
    found: float | None = None


@dataclass(frozen=True)
class Stream:
    """Accuracy on examples `alone`, and on the same `joined` end to end with no reset.

    Attributes:
        weights: A digest of the weights that were scored, or None once they have changed.
    """

    alone: float
    joined: float
    weights: str | None
    detector: Detector | None = None

    @property
    def is_endless(self) -> bool:
        return bool(self.weights) and self.joined >= self.alone - MOST_LOSS

    def sentence(self) -> str:
        if not self.weights:
            return "Its weights changed after it was judged on a stream, so it may need resets."
        scores = (
            f"{self.joined:.1%} on examples joined end to end, and {self.alone:.1%} on single ones"
        )
        verdict = "never needs a reset" if self.is_endless else "needs a reset before each example"
        return f"The model {verdict}: in validation it scored {scores}."


def to_json(kind: type[Value], value: Value) -> object:
    return pydantic.TypeAdapter(kind).dump_python(value, mode="json")


def from_json(kind: type[Value], content: object) -> Value:
    try:
        return pydantic.TypeAdapter(kind).validate_python(content)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise ValueError(
            "The model's description of its data is damaged, or is from a later keras-ttrnn: "
            f"{'.'.join(map(str, first['loc']))}: {first['msg']}."
        ) from None


def stream_of(model: keras.Model) -> Stream | None:
    """Return the model's scores on a stream, if it was trained for one."""
    content = (description_of(model) or {}).get("stream") if schema_of(model) else None
    if content is None:
        return None
    stream = from_json(Stream, content)
    return stream if stream.weights == weights_digest(model) else replace(stream, weights=None)


def weights_digest(model: keras.Model) -> str:
    """The digest ignores the order of the weights, which differs between versions of Keras."""
    parts = sorted(np.asarray(each, np.float32).tobytes() for each in model.get_weights())
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def schema_of(model: keras.Model) -> Schema | None:
    """Return None unless the model has a schema, and still takes and gives what that describes."""
    description = description_of(model)
    if description is None or "signature" in description:  # That of an imported model.
        return None
    schema = from_json(Schema, migrations.schema(description.get("schema")))
    try:
        inputs, outputs = model.input_shape[1:], model.output_shape[-1]
    except AttributeError:  # A subclassed model around ours.
        return None
    return schema if (inputs, outputs) == (schema.shape, len(schema.target.outputs)) else None
