"""Compress a model of one step as a model of sequences, so that errors cannot pile up unseen."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_ttrnn.compression.batches import DataBatches
from keras_ttrnn.data.inputs import UserData
from keras_ttrnn.layers.backend.compat import Tensor, input_structure, keras, tree
from keras_ttrnn.layers.backend.internals import calls
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.plumbing import Steps, Take
from keras_ttrnn.models.carrying import (
    Carry,
    InputSpec,
    Nest,
    Shape,
    call_by_name,
    functional,
    named_inputs,
    named_outputs,
    stepped,
)
from keras_ttrnn.models.copying import Copier
from keras_ttrnn.models.twins import count_parameters, live_config

_CHECKED_STEPS = 4
_PIECE_STEPS = 64, 1024  # The least and the most steps in a piece.
_PIECE_WORK = 20_000_000  # Between those, a piece's steps times the model's parameters.


class _Call(NamedTuple):
    """A call in a model's graph, its old input tensors, and the new ones that stand for those."""

    layer: keras.layers.Layer
    arguments: Nest
    old: list[Tensor]
    new: list[Tensor]

    def again(self) -> Nest:
        replaced = dict(zip(map(id, self.old), self.new, strict=True))
        args, kwargs = tree.map_structure(lambda x: replaced.get(id(x), x), self.arguments)
        return self.layer(*args, **kwargs)


class Stepper:
    """Turns a model of one step into one of whole sequences, and a small one of those back.

    Where the carried tensors are just the states of recurrent layers, those layers run through the
    whole sequence, and all others take its steps as one batch. That is fast, and lets a recurrent
    layer become narrower: it then uses the start of its state, and fills the rest with zeros. A
    long sequence is taken in pieces, each from the states that the last one left. Any other model
    runs in a loop, and its pieces, which are longer, each start from zero.

    Args:
        data: The inputs that are not carried, with an axis of steps after the examples.

    Attributes:
        sequences: The model to compress. It takes and gives dicts.
        batches: The data, as that model takes it.
    """

    def __init__(self, model: keras.Model, carry: Carry, data: UserData) -> None:
        self._carry = carry
        first = zip(data.inputs.specs.items(), data.groups[0].inputs, strict=True)
        self._sample = {
            name: x[np.arange(len(x))[:2]].astype(spec.dtype) for (name, spec), x in first
        }
        if len(data.groups) > 1:
            raise ValueError("With `carry`, all of `data` must have the same shape.")
        length = next(iter(self._sample.values())).shape[1]
        piece = int(np.clip(_PIECE_WORK // count_parameters(model), *_PIECE_STEPS))
        pieces = max(1, length // piece)
        self._steps, self._continuing = length // pieces, set[str]()
        self._sample = {name: x[:, : self._steps] for name, x in self._sample.items()}
        taken = {layer.name for layer in model.layers}
        self._names = (name for n in itertools.count() if (name := f"carry_{n}") not in taken)
        self._declared = named_inputs(model)
        sized = self._inputs({name: x.shape[2:] for name, x in self._sample.items()})
        self._step = _with_inputs(Copier().copy(model), sized)
        self.sequences = self._folded()
        if self.sequences is None or not self._agree(self._step, self.sequences):
            self.sequences = Looped(self._step, carry)
            self.sequences(self._first_steps())
            pieces, self._continuing = max(1, length // max(_PIECE_STEPS)), set()
        specs = {
            name: InputSpec((None, length // pieces, *x.shape[2:]), x.dtype.name)
            for name, x in self._sample.items()
        }
        data = data._replace(inputs=replace(data.inputs, specs=specs))
        self.batches = DataBatches(data, self.sequences, pieces, sorted(self._continuing))

    def one_step(self, small: keras.Model) -> keras.Model:
        """Return the model of one step that has the layers of a compressed `sequences`."""
        if isinstance(small, Looped):
            return _with_inputs(small.step, self._final_inputs())
        own = {layer.name: layer for layer in Copier().copy(small).layers}

        def in_step(call: _Call) -> Nest:
            layer, _, old, (x, *states) = call
            if layer.name not in own:  # It only packs or unpacks states.
                widths = (each.shape[-1] for each in old)
                return call._replace(new=list(map(self._resized, call.new, widths))).again()
            if not (isinstance(layer, keras.layers.RNN) and states):
                return call._replace(layer=own[layer.name]).again()
            flags = {flag: getattr(layer, flag) for flag in ("return_sequences", "return_state")}
            states = [self._resized(state, own[layer.name].units) for state in states]
            return _call_as(own[layer.name], flags, x, initial_state=states)

        outputs = _retraced(self._step, inputs := self._final_inputs(), in_step)
        for source, target in self._carry.items():
            outputs[source] = self._resized(outputs[source], inputs[target].shape[-1])
        step = _with_inputs(self._step, inputs, outputs)
        if not self._agree(step, small):
            raise ValueError("The small model's states do not fit where the original kept its own.")
        return step

    def _inputs(self, shapes: Mapping[str, Shape]) -> dict[str, Tensor]:
        """Return new inputs like the model's own, but for these shapes."""
        return {
            name: keras.Input(
                shapes.get(name, x.shape[1:]), name=x._keras_history[0].name, dtype=x.dtype
            )
            for name, x in self._declared.items()
        }

    def _final_inputs(self) -> dict[str, Tensor]:
        """A free length stays free if it is the recurrent layers' own, as a prompt's is.

        Otherwise it is that of a window, such as of samples, and a fixed size runs far faster.
        """
        shapes = {name: x.shape[2:] for name, x in self._sample.items()}
        kinds = keras.layers.RNN, keras.layers.Bidirectional
        read = (tree.flatten(x)[0] for layer, x, _ in calls(self._step) if isinstance(layer, kinds))
        lengths = {x.shape[1:2][0] for x in read}
        return self._inputs({name: x for name, x in shapes.items() if {*x[:1]} != lengths})

    def _folded(self) -> keras.Model | None:
        """Return the model without a loop, or None if a carried tensor is more than a state."""

        def in_sequence(call: _Call) -> Nest:
            layer, (x, *states) = call.layer, call.new
            is_carried = states and all(state is None for state in states)
            if x is None or not (is_carried and hasattr(layer, "units")):
                return None if any(each is None for each in call.new) else call.again()
            self._continuing.add(layer.name)
            whole = Regroup((self._steps * x.shape[1],))(x)
            flags = {"return_sequences": True, "return_state": False}
            y = Regroup((x.shape[1],))(_call_as(layer, flags, whole))
            last = Steps(-1, name=next(self._names))(y)
            return [y if layer.return_sequences else last, *([last] * layer.return_state)]

        declared, inputs, frames = named_inputs(self._step), {}, {}
        for name, sample in self._sample.items():
            inputs[name] = keras.Input(sample.shape[1:], dtype=declared[name].dtype)
            frames[name] = Regroup(sample.shape[2:], keeps_features=False)(inputs[name])
        outputs = _retraced(self._step, dict.fromkeys(declared) | frames, in_sequence)
        kept = {name: y for name, y in outputs.items() if name not in self._carry}
        if any(y is None for y in kept.values()):
            return None
        unfolded = {name: Regroup((self._steps, *y.shape[1:-1]))(y) for name, y in kept.items()}
        return functional(inputs, unfolded)

    def _resized(self, x: Tensor, width: int) -> Tensor:
        """Return the first features, or all of them and then zeros."""
        if x.shape[-1] == width:
            return x
        is_real = np.arange(width) < x.shape[-1]
        y = Take(np.where(is_real, np.arange(width), 0), name=next(self._names))(x)
        if is_real.all():
            return y
        return keras.layers.Rescaling((1.0 * is_real).tolist(), name=next(self._names))(y)

    def _first_steps(self) -> dict[str, Tensor]:
        return {k: ops.convert_to_tensor(x[:, :_CHECKED_STEPS]) for k, x in self._sample.items()}

    def _agree(self, step: keras.Model, sequences: keras.Model) -> bool:
        whole = sequences({name: ops.convert_to_tensor(x) for name, x in self._sample.items()})
        pairs = (
            (y, as_array(whole[name])[:, :_CHECKED_STEPS])
            for name, y in stepped(step, self._carry, self._first_steps()).items()
        )
        return all(abs(a - b).max() <= 1e-3 * a.std() + 1e-5 * abs(a).max() for a, b in pairs)


class Regroup(keras.layers.Layer):
    """Reshapes to `(-1, *shape, features)`: the batch takes up steps, or gives them back."""

    is_unitwise = True

    def __init__(self, shape: tuple[int, ...], keeps_features: bool = True) -> None:
        super().__init__()
        self._shape, self._keeps_features = tuple(shape), keeps_features

    def call(self, x: Tensor) -> Tensor:
        features = [x.shape[-1]] if self._keeps_features else []
        return ops.reshape(x, (-1, *self._shape, *features))


class Looped(keras.Model):
    """Calls a model of one step for each step of its inputs."""

    def __init__(self, step: keras.Model, carry: Carry) -> None:
        super().__init__()
        self.step, self._carry = step, tuple(carry.items())

    def call(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        def advance(outputs: dict[str, Tensor], frames: dict[str, Tensor]) -> dict[str, Tensor]:
            states = {target: outputs[source] for source, target in self._carry}
            return call_by_name(self.step, frames | states)

        count = ops.shape(next(iter(inputs.values())))[0]
        zeros = {
            name: ops.zeros((count, *y.shape[1:])) for name, y in named_outputs(self.step).items()
        }
        outputs = tf.scan(advance, {name: _swapped(x) for name, x in inputs.items()}, zeros)
        return {name: _swapped(y) for name, y in outputs.items() if name not in dict(self._carry)}


def _retraced(
    model: keras.Model, inputs: dict[str, Tensor], run: Callable[[_Call], Nest] = _Call.again
) -> dict[str, Tensor]:
    """Go through a model's calls from new inputs. `run` gives each one's outputs, or None."""
    tensors = {id(x): inputs[name] for name, x in named_inputs(model).items()}
    for layer, arguments, outputs in calls(model):
        if not isinstance(layer, keras.layers.InputLayer):
            old = [each for each in tree.flatten(arguments) if id(each) in tensors]
            results = run(_Call(layer, arguments, old, [tensors[id(each)] for each in old]))
            tensors |= itertools.zip_longest(map(id, tree.flatten(outputs)), tree.flatten(results))
    return {name: tensors[id(y)] for name, y in named_outputs(model).items()}


def _with_inputs(
    model: keras.Model, inputs: dict[str, Tensor], outputs: dict[str, Tensor] | None = None
) -> keras.Model:
    """Return a model from new inputs to their outputs, both nested as those of `model` are."""
    outputs = outputs or _retraced(model, inputs)
    x = tree.pack_sequence_as(input_structure(model), list(inputs.values()))
    return functional(x, tree.pack_sequence_as(model.output, list(outputs.values())), model.name)


def _call_as(layer: keras.layers.RNN, flags: dict[str, bool], x: Tensor, **arguments: Nest) -> Nest:
    """Call a copy of a recurrent layer that has these `return_` flags."""
    config = live_config(layer, layer.get_config, lambda value: value)
    twin = type(layer).from_config(config | flags)
    outputs = twin(x, **arguments)
    twin.set_weights(layer.get_weights())
    return outputs


def _swapped(x: Tensor) -> Tensor:
    return ops.transpose(x, (1, 0, *range(2, len(x.shape))))
