"""Build a task's model, dense or TT."""

from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.kinds import LAYERS
from keras_ttrnn.tasks.model.architecture import Architecture, sequence_shape
from keras_ttrnn.tasks.model.permutation import PermuteSteps
from keras_ttrnn.tasks.model.readings import LastValue
from keras_ttrnn.tasks.model.scaling import feature_scaling, target_scaling

PERMUTATION_SEED = 0  # Part of the task, so it does not follow the recipe's seed.


def build_model(data: Dataset, architecture: Architecture) -> Any:
    """Return a model from raw examples to probabilities, or to numbers in the target's units."""
    shape, dtype = ((None,), "int32") if data.is_text else (data.train.x.shape[1:], "float32")
    inputs = keras.Input(shape, dtype=dtype)
    layers = [
        *_reader(data, architecture),
        *_recurrent(data, architecture),
        *_head(data, architecture),
    ]
    if data.forecast_of is None:
        return keras.Sequential([inputs, *layers], name=architecture.kind)
    change = inputs
    for layer in layers:
        change = layer(change)
    outputs = keras.layers.Add()([LastValue(data.forecast_of)(inputs), change])
    return keras.Model(inputs, outputs, name=architecture.kind)


def _reader(data: Dataset, architecture: Architecture) -> list[Any]:
    """Return the layers that turn a raw example into the recurrent layer's `(steps, features)`."""
    shape, width = sequence_shape(data, architecture.reading), architecture.projected_width(data)
    if data.is_text:
        start = keras.initializers.RandomNormal(stddev=1.0)  # As large as standardised features.
        return [keras.layers.Embedding(shape[1], width, embeddings_initializer=start)]
    return [
        *([] if data.train.x.shape[1:] == shape else [keras.layers.Reshape(shape)]),
        feature_scaling(data, shape[1]),
        *([PermuteSteps(PERMUTATION_SEED)] if architecture.reading == "permuted" else []),
        *([keras.layers.Dense(width, use_bias=False)] if width else []),
    ]


def _recurrent(data: Dataset, architecture: Architecture) -> list[Any]:
    kind, design = LAYERS[architecture.cell], architecture.design
    layer = (kind if design else kind.twin)(
        architecture.units,
        return_sequences=data.is_per_step or architecture.pools,
        **(design.arguments() if design else {}),
    )
    # A masked step repeats the output before it, so padding never changes a maximum.
    return [layer, keras.layers.GlobalMaxPooling1D()] if architecture.pools else [layer]


def _head(data: Dataset, architecture: Architecture) -> list[Any]:
    if not data.classes:
        centre, spread = target_scaling(data)
        # A forecast starts as the last value.
        start = {} if data.forecast_of is None else {"kernel_initializer": "zeros"}
        rescaling = keras.layers.Rescaling(spread.tolist(), centre.tolist())
        return [keras.layers.Dense(data.outputs, **start), rescaling]
    if design := architecture.head_design(data):
        return [TTDense(data.outputs, activation="softmax", **design.arguments())]
    return [keras.layers.Dense(data.outputs, activation="softmax")]
