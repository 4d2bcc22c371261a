"""All that differs between Keras 3 and Keras 2. No other module asks which one is present.

Keras 2 is the `keras` of TensorFlow 2.15, or `tf_keras` under `TF_USE_LEGACY_KERAS=1`.
"""

import importlib
import math
import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import tensorflow as tf

_IS_LEGACY = os.environ.get("TF_USE_LEGACY_KERAS") in ("1", "true", "True")
keras: Any = importlib.import_module("tf_keras" if _IS_LEGACY else "keras")
_IS_KERAS_3 = keras.__version__.startswith("3.") if not _IS_LEGACY else False

KERAS_VERSION = 3 if _IS_KERAS_3 else 2  # For naming files: neither opens the other's `.keras`.

tree: Any = keras.tree if _IS_KERAS_3 else tf.nest

Tensor = Any
LayerClass = TypeVar("LayerClass", bound=type)
# The last output, the outputs of all steps (if they are wanted) and the final states.
LoopResult = tuple[Tensor, Tensor, list[Tensor]]


# In Keras 3, masks are computed from symbolic tensors, which TensorFlow's functions refuse.
not_equal: Callable[[Any, Any], Any] = keras.ops.not_equal if _IS_KERAS_3 else tf.not_equal


def register(layer_class: LayerClass) -> LayerClass:
    """Let Keras load a layer with no `custom_objects`."""
    keras.utils.register_keras_serializable(package="keras_ttrnn")(layer_class)
    if not _IS_KERAS_3:  # Inside a wrapper in an .h5 file, Keras 2 looks up the bare name.
        keras.utils.get_custom_objects().setdefault(layer_class.__name__, layer_class)
    return layer_class


def embedding_arguments(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments for the base class of a layer that takes indices."""
    kwargs = {**kwargs, "autocast": False}  # Half precision would round indices given as floats.
    length = kwargs.pop("input_length", None)
    if _IS_KERAS_3:
        if length is not None:
            warnings.warn("Keras 3 has no use for `input_length`: remove it.", stacklevel=3)
    elif "batch_input_shape" not in kwargs:
        kwargs.setdefault("input_shape", (length,))
        kwargs.setdefault("dtype", keras.mixed_precision.global_policy())
    return kwargs


def twin_arguments(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config of a TT layer's twin. Not every Keras 2 twin takes a seed."""
    return {name: value for name, value in config.items() if _IS_KERAS_3 or name != "seed"}


def watchable(weight: Any) -> Any:
    """Return the TensorFlow variable that holds a weight, which a tape can watch."""
    return weight.value if _IS_KERAS_3 else weight


def trainable_parameters(layer: Any) -> int:
    return sum(math.prod(weight.shape) for weight in layer.trainable_weights)


def all_layers(layer: Any) -> list[Any]:
    """Return a layer and every layer inside it, cells too, at any depth."""
    return list(layer._flatten_layers())


def input_structure(model: Any) -> Any:
    """Return a model's symbolic inputs, nested as it takes them, or None if it declares none."""
    if not is_graph_model(model) or not getattr(model, "inputs", None):
        return None
    return model.inputs[0] if isinstance(model, keras.Sequential) else model.input


def is_graph_model(layer: Any) -> bool:
    """Whether this is a Sequential or functional model, which Keras can clone layer by layer."""
    module = "models.functional" if _IS_KERAS_3 else "engine.functional"
    return isinstance(layer, keras.Sequential | _private(module, "Functional"))


def _private(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"{keras.__name__}.src.{module}"), name)


def require_tensorflow_backend() -> None:
    backend = keras.backend.backend()
    if backend != "tensorflow":
        raise RuntimeError(
            "keras_ttrnn runs on Keras's TensorFlow backend only. Set the environment variable "
            f"KERAS_BACKEND=tensorflow before importing Keras. Received: backend={backend!r}"
        )


class _Keras3Cell(keras.layers.Layer):
    """The contract of Keras 2's `AbstractRNNCell`, which Keras 3 removed."""

    def __init__(self, seed: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.seed_generator = keras.random.SeedGenerator(seed)

    @property
    def state_size(self) -> int | list[int]:
        raise NotImplementedError

    @property
    def output_size(self) -> int:
        raise NotImplementedError

    def call(self, inputs: Tensor, states: Any) -> tuple[Tensor, Any]:
        raise NotImplementedError

    def get_initial_state(
        self, inputs: Tensor = None, batch_size: Any = None, dtype: Any = None
    ) -> list[Tensor]:
        rows = batch_size if inputs is None else tf.shape(inputs)[0]
        sizes = tf.nest.flatten(self.state_size)
        return [tf.zeros((rows, size), dtype or self.compute_dtype) for size in sizes]

    def input_dropout_mask(self, inputs: Tensor) -> Tensor:
        return self.get_dropout_mask(inputs)

    def state_dropout_mask(self, state: Tensor) -> Tensor:
        return self.get_recurrent_dropout_mask(state)


class _Keras2Cell(keras.layers.Layer):
    def input_dropout_mask(self, inputs: Tensor) -> Tensor:
        return _held_mask(self._dropout_mask_cache, inputs)

    def state_dropout_mask(self, state: Tensor) -> Tensor:
        return _held_mask(self._recurrent_dropout_mask_cache, state)


def _held_mask(cache: Any, like: Tensor) -> Tensor:
    """Return the mask drawn before the loop. Keras 2 would draw anew inside a traced loop."""
    graph = tf.compat.v1.get_default_graph()
    if getattr(graph, "is_control_flow_graph", False) and graph.outer_graph in cache:
        return cache.get(graph.outer_graph)
    return cache.setdefault(kwargs={"inputs": like, "training": True})


# `keras.layers.RNN` holds dropout masks for a sequence and then drops them, but only for cells
# that derive from its private mixin.
_CELL_BASES: Any = (
    (_Keras3Cell, _private("layers.rnn.dropout_rnn_cell", "DropoutRNNCell"))
    if _IS_KERAS_3
    else (
        _private("layers.rnn.dropout_rnn_cell_mixin", "DropoutRNNCellMixin"),
        _Keras2Cell,
        keras.layers.AbstractRNNCell,
        _private("engine.base_layer", "BaseRandomLayer"),
    )
)


class AbstractRNNCell(*_CELL_BASES):  # type: ignore[misc]
    """A cell for `keras.layers.RNN`, with dropout masks that last for one sequence.

    A subclass gives `state_size`, `output_size`, `build` and `call(inputs, states)`. On Keras 2
    this derives from `keras.layers.AbstractRNNCell`.
    """

    dropout = 0.0
    recurrent_dropout = 0.0


class _Keras3RNN(keras.layers.RNN):
    def inner_loop(
        self, sequences: Tensor, initial_state: Any, mask: Any, training: bool = False
    ) -> LoopResult:
        if not self.has_own_loop():
            return tuple(super().inner_loop(sequences, initial_state, mask, training))
        last, outputs, states = self.own_loop(
            sequences, initial_state, tf.nest.flatten(mask)[0], training
        )
        return last, (outputs if self.return_sequences else last), states


class _Keras2RNN(keras.layers.RNN):
    def build_from_config(self, config: dict[str, Any]) -> None:
        # `build` would take the stored list of sizes for a list of shapes.
        shape = config["input_shape"]
        self.build(tuple(shape[0] if tf.nest.is_nested(shape[0]) else shape))

    def call(
        self, inputs: Any, mask: Any = None, training: Any = None, initial_state: Any = None
    ) -> Any:
        is_ragged = isinstance(tf.nest.flatten(inputs)[0], tf.RaggedTensor)
        if is_ragged or self.time_major or not self.has_own_loop():
            return super().call(inputs, mask, training, initial_state)
        sequences, initial_state, _ = self._process_inputs(inputs, initial_state, None)
        self._maybe_reset_cell_dropout_mask(self.cell)
        last, outputs, states = self.own_loop(
            sequences, initial_state, tf.nest.flatten(mask)[0], training
        )
        if self.stateful:
            for variable, state in zip(self.states, states, strict=True):
                variable.assign(tf.cast(state, variable.dtype))
        output = outputs if self.return_sequences else last
        return [output, *states] if self.return_state else output


_RNN_BASE: Any = _Keras3RNN if _IS_KERAS_3 else _Keras2RNN


class RNNWithOwnLoop(_RNN_BASE):
    """A `keras.layers.RNN` whose subclass may replace the loop over time, and nothing else."""

    def has_own_loop(self) -> bool:
        raise NotImplementedError

    def own_loop(
        self, sequences: Tensor, states: list[Tensor], mask: Tensor | None, training: bool
    ) -> LoopResult:
        raise NotImplementedError
