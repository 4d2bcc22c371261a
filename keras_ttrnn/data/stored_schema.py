"""Frozen values as plain JSON, and the schema that a model holds in that form."""

import hashlib
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pydantic

from keras_ttrnn.data.schema import Schema
from keras_ttrnn.data.stream import Stream
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.description import description_of

Value = TypeVar("Value")


def to_json(kind: Any, value: Any) -> Any:
    return pydantic.TypeAdapter(kind).dump_python(value, mode="json")


def from_json(kind: type[Value], content: Any) -> Value:
    try:
        return pydantic.TypeAdapter(kind).validate_python(content)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise ValueError(
            "The model's description of its data is damaged, or is from a later keras-ttrnn: "
            f"{'.'.join(map(str, first['loc']))}: {first['msg']}."
        ) from None


def stream_of(model: keras.Model) -> Stream | None:
    """Return what was found of the model on a stream, if it was trained for one."""
    content = (description_of(model) or {}).get("stream") if schema_of(model) else None
    if content is None:
        return None
    stream = from_json(Stream, content)
    return stream if stream.weights == weights_digest(model) else replace(stream, weights=None)


def weights_digest(model: keras.Model) -> str:
    """It does not depend on their order, which differs between versions of Keras."""
    parts = sorted(np.asarray(each, np.float32).tobytes() for each in model.get_weights())
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def schema_of(model: keras.Model) -> Schema | None:
    """Return None unless the model has a schema, and still takes and gives what that describes."""
    description = description_of(model)
    if description is None or "signature" in description:  # That of an imported model.
        return None
    schema = from_json(Schema, description.get("schema"))
    try:
        inputs, outputs = model.input_shape[1:], model.output_shape[-1]
    except AttributeError:  # A subclassed model around ours.
        return None
    return schema if (inputs, outputs) == (schema.shape, len(schema.target.outputs)) else None
