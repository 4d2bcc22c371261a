"""Run a model, and gather its outputs and inner states as rows, with the padding marked."""

import contextlib
import functools
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_ttrnn.compression.batches import DataBatches
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, Tensor, all_layers, keras
from keras_ttrnn.layers.engine.native.on_tensorflow import local_function
from keras_ttrnn.models.carrying import Batch, Nest, zeroed_states
from keras_ttrnn.models.copying import is_library, overridden
from keras_ttrnn.models.twins import is_subclassed

MAX_BYTES = 2**32  # Of the file of `Lessons`.

_SHARE_OF_FREE_DISK = 0.25
# TensorFlow's operations after which a probability is still one.
_KEEP_PROBABILITIES = {
    "Identity",
    "Cast",
    "Reshape",
    "Squeeze",
    "ExpandDims",
    "StridedSlice",
    "Mean",
}


class Rows(NamedTuple):
    """A batch's values, example after example.

    Attributes:
        values: `(rows, width)`. An output whose last axis is time has a width of one.
        is_real: `(rows, 1)`: zero for padding, else one.
    """

    values: Tensor
    is_real: Tensor

    def mean(self, values: Tensor) -> Tensor:
        """Return the mean of any values that have these rows, over the real ones."""
        return tf.reduce_sum(values * self.is_real, 0) / tf.maximum(tf.reduce_sum(self.is_real), 1)


class ModelRunner:
    """Runs a model from zero states, and returns its outputs and those of some layers inside.

    Attributes:
        is_sigmoid: For each output, whether it comes from that function. The first call sets it.
    """

    def __init__(
        self, model: keras.Model, examples: DataBatches, layers: Sequence[keras.layers.Layer] = ()
    ) -> None:
        self.model, self._examples, self._layers = model, examples, layers
        continuing = (model.get_layer(name) for name in examples.continuing if examples.pieces > 1)
        self._memories = {
            layer: _state_variables(layer, examples.batch_size) for layer in continuing
        }
        self.is_sigmoid: list[bool] = []
        self.run: tf.types.experimental.GenericFunction = local_function(self, examples.signature)

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *batch: Tensor) -> tuple[list[Rows], list[Rows]]:
        calls = _Calls()
        with zeroed_states(self.model), contextlib.ExitStack() as changes:
            for layer, states in self._memories.items():
                changes.enter_context(overridden(layer, call=_continuing(layer, states)))
            for layer in all_layers(self.model):
                if is_library(type(layer).__module__) and not isinstance(layer, keras.Model):
                    changes.enter_context(overridden(layer, call=calls.recording(layer)))
            gather = functools.partial(self._gathered, calls)
            outputs, inner = _call(self.model, self._examples.inputs.nested(batch), gather)
        return outputs, inner

    def prepare(self, step: int) -> None:
        """Call this before each batch in a row. The first piece of a sequence starts from zero."""
        if step % self._examples.pieces == 0:
            for state in tf.nest.flatten(list(self._memories.values())):
                state.assign(tf.zeros_like(state))

    @tf.autograph.experimental.do_not_convert
    def _gathered(self, calls: "_Calls", results: Nest) -> tuple[list[Rows], list[Rows]]:
        outputs = _floats(results)
        self.is_sigmoid = list(map(_is_sigmoid, outputs))
        graph = tf.compat.v1.get_default_graph()  # What a loop's body yields cannot leave it.
        inner = _floats([_distinct(layer, y) for layer, y in calls.made if layer in self._layers])
        inner = [x for x in inner if x.graph is graph and all(x is not y for y in outputs)]
        return [_rows(x, calls.mask(x)) for x in outputs], [_rows(x, calls.mask(x)) for x in inner]


class Lessons:
    """What the original gives for each batch, kept in a temporary file so that it runs only once.

    Batches that do not fit in the file are run each time.

    Attributes:
        signature: A `tf.TensorSpec` for each part of a lesson.
    """

    def __init__(self, original: ModelRunner, examples: DataBatches) -> None:
        self._original, self._examples = original, examples
        targets = original.run.get_concrete_function().structured_outputs
        specs = tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), targets)
        self.signature = [examples.signature, *specs]
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        free = shutil.disk_usage(tempfile.gettempdir()).free
        self._room = min(MAX_BYTES, _SHARE_OF_FREE_DISK * free)
        self._starts: dict[int, int] = {}
        self._next_step: int | None = None  # The one that the original's states are ready for.

    def at(self, step: int) -> tuple[Batch, list[Rows], list[Rows]]:
        """Return a step's inputs, and the outputs and inner states that are to be learnt."""
        batch, number = self._examples.batch(step), self._examples.batch_number(step)
        if number in self._starts:
            self._file.seek(self._starts[number])
            outputs, states = tf.nest.map_structure(
                lambda _: np.load(self._file), self.signature[1:]
            )
            return batch, outputs, states
        outputs, states = self._run(step)
        arrays, end = tf.nest.flatten([outputs, states]), self._file.seek(0, 2)
        if end + sum(each.nbytes for each in arrays) <= self._room:
            for each in arrays:
                np.save(self._file, each)
            self._starts[number] = end
        return batch, outputs, states

    def _run(self, step: int) -> Nest:
        """A piece of a long sequence needs those before it."""
        first = step if step == self._next_step else step - step % self._examples.pieces
        for each in range(first, step + 1):
            self._original.prepare(each)
            results = self._original.run(*self._examples.batch(each))
        self._next_step = step + 1
        return tf.nest.map_structure(np.asarray, results)


def _state_variables(layer: keras.layers.RNN, count: int) -> list[Tensor]:
    return [tf.Variable(tf.zeros((count, size))) for size in tf.nest.flatten(layer.cell.state_size)]


def _continuing(layer: keras.layers.RNN, states: list[Tensor]) -> object:
    """Return a `call` that starts from these variables, and leaves its final states in them."""
    call = layer.call

    def continued(*args: Nest, **kwargs: Nest) -> Tensor:
        initial = [tf.cast(tf.identity(state), layer.compute_dtype) for state in states]
        with overridden(layer, return_state=True):
            output, *finals = call(*args, **{**kwargs, "initial_state": initial})
        for state, final in zip(states, finals, strict=True):
            state.assign(tf.cast(final, state.dtype))
        return output

    return tf.autograph.experimental.do_not_convert(continued)


class _Calls:
    """What each layer made, and from what.

    Many layers drop a mask, in Keras 3.16 even the recurrent ones, but padding stays padding. So a
    sequence that has no mask is given that of the sequence which it was made from.
    """

    def __init__(self) -> None:
        self.made: list[tuple[keras.layers.Layer, Nest]] = []
        self._origins: dict[int, tuple[Nest, Nest]] = {}  # By output: the input and the mask given.

    def recording(self, layer: keras.layers.Layer) -> object:
        call = layer.call

        def record(*args: Nest, **kwargs: Nest) -> Nest:
            outputs = call(*args, **kwargs)
            self.made.append((layer, outputs))
            given = tf.nest.flatten([args, *kwargs.values()])
            for each in set(map(id, _floats(outputs))) - set(map(id, given)):
                self._origins[each] = _first(given), _first(kwargs.get("mask"))
            return outputs

        return tf.autograph.experimental.do_not_convert(record)

    def mask(self, tensor: Tensor) -> Tensor | None:
        while tensor is not None:
            if (mask := getattr(tensor, "_keras_mask", None)) is not None:
                return mask
            if not _is_sequence(tensor):
                break
            if id(tensor) not in self._origins:  # Not a layer, but an operation, made it.
                tensor = next(filter(_is_sequence, tensor.op.inputs), None)
                continue
            tensor, mask = self._origins[id(tensor)]
            if mask is not None:
                return mask
        return None


def _distinct(layer: keras.layers.Layer, outputs: Nest) -> Nest:
    """Leave out a last output that repeats the first state, so that it does not count twice."""
    repeats = getattr(layer, "return_state", False) and not layer.return_sequences
    return outputs[1:] if repeats else outputs


def _rows(tensor: Tensor, mask: Tensor | None) -> Rows:
    if len(tensor.shape) < 2 or tensor.shape[-1] is None:
        tensor = tensor[..., None]
    values = tf.reshape(tf.cast(tensor, tf.float32), (-1, tensor.shape[-1]))
    all_real = tf.ones_like(values[:, :1])
    if mask is None or len(mask.shape) >= len(tensor.shape):
        return Rows(values, all_real)

    def masked() -> Tensor:
        steps = tf.reshape(tf.cast(mask, tf.float32), (-1, 1))
        return tf.reshape(tf.reshape(all_real, (tf.size(steps), -1)) * steps, (-1, 1))

    # A layer on the way may have changed the number of steps.
    has_same_steps = tf.reduce_all(tf.shape(mask) == tf.shape(tensor)[: len(mask.shape)])
    return Rows(values, tf.cond(has_same_steps, masked, lambda: all_real))


def _call(model: keras.Model, inputs: Nest, gather: Callable[[Nest], Nest]) -> Nest:
    """Call it as `fit` would. In Keras 2, a subclass's own code may branch on tensors."""
    call = functools.partial(model, training=False)
    if KERAS_VERSION == 2 and any(map(is_subclassed, all_layers(model))):
        return tf.function(lambda inputs: gather(call(inputs)))(inputs)
    return gather(call(inputs))


def _is_sigmoid(tensor: Tensor) -> bool:
    while tensor.op.type in _KEEP_PROBABILITIES:
        tensor = tensor.op.inputs[0]
    return bool(tensor.op.type == "Sigmoid")


def _is_sequence(tensor: Tensor) -> bool:
    return tf.is_symbolic_tensor(tensor) and (tensor.shape.rank or 0) >= 3


def _first(values: Nest) -> Tensor | None:
    return next(iter(tf.nest.flatten(values)), None)


def _floats(values: Nest) -> list[Tensor]:
    return [
        each for each in tf.nest.flatten(values) if tf.is_tensor(each) and each.dtype.is_floating
    ]
