"""A model's inputs and outputs by name, and models of one step.

Such a model's states leave as outputs and come back as inputs. `carry` says which feeds which.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import Tensor, all_layers, input_structure, keras, tree
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.models.description import signature_of
from keras_ttrnn.targets.onnx.runtime import OnnxPort

Carry = Mapping[str, str]  # From the name of an output to that of the input which it feeds.
ByName = Callable[[Mapping[str, Tensor]], dict[str, Tensor]]  # From inputs to outputs.
Batch = list[NDArray[Any]]  # An array for each input that is not carried.
Nest = Any  # A value, or lists, tuples and dicts of values.
Shape = tuple[int | None, ...]


@dataclass(frozen=True)
class InputSpec:
    """One input. Its shape starts with the batch."""

    shape: Shape
    dtype: str

    def fits_example(self, shape: Shape) -> bool:
        sizes = zip(self.shape[1:], shape, strict=False)
        return len(shape) == len(self.shape) - 1 and all(x in (None, y) for x, y in sizes)


@dataclass(frozen=True)
class ModelInputs:
    """The inputs that a caller gives.

    Attributes:
        specs: By name, in the order of `tree.flatten`.
        nest: The names, nested as the model takes its inputs.
        carry: For a model of one step. Each input then has an axis of steps.
    """

    specs: dict[str, InputSpec]
    nest: Nest
    carry: Carry | None = None

    @property
    def batch_size(self) -> int | None:
        """The only one that the model takes, if it has one."""
        return next(filter(None, (spec.shape[0] for spec in self.specs.values())), None)

    def nested(self, values: Iterable[object]) -> Nest:
        return tree.map_structure(dict(zip(self.specs, values, strict=True)).get, self.nest)

    def with_size(self, axis: int, size: int | None) -> Self:
        """Fix or free one axis, in each input that has it."""
        specs = {
            name: replace(x, shape=tuple(size if i == axis else n for i, n in enumerate(x.shape)))
            for name, x in self.specs.items()
        }
        return replace(self, specs=specs)


def given_inputs(model: keras.Model, carry: Carry | None = None) -> ModelInputs:
    """Return all the inputs that a model declares, or with `carry` those that are not carried."""
    specs = {
        name: InputSpec(tuple(x.shape), getattr(x.dtype, "name", x.dtype))
        for name, x in named_inputs(model).items()
    }
    if not carry:
        return ModelInputs(specs, tree.pack_sequence_as(input_structure(model), list(specs)))
    _check_carry(model, carry)
    specs = {
        name: replace(spec, shape=(None, None, *spec.shape[1:]))
        for name, spec in specs.items()
        if name not in carry.values()
    }
    return ModelInputs(specs, {name: name for name in specs}, carry)


def declared_inputs(model: keras.Model, carry: Carry | None = None) -> ModelInputs | None:
    """Return the `given_inputs`, or None for a model that declares none, such as a subclass."""
    return None if input_structure(model) is None else given_inputs(model, carry)


def named_inputs(model: keras.Model) -> dict[str, Tensor]:
    """Return the symbolic inputs, in the order of `tree.flatten`."""
    named, signature = _named(input_structure(model)), signature_of(model)
    return _as_in_file(named, signature.inputs) if signature else named


def named_outputs(model: keras.Model) -> dict[str, Tensor]:
    """Return the symbolic outputs. Unless they are a dict, they are named after their layers."""
    structures = (getattr(model, name, None) for name in ("_outputs_struct", "_nested_outputs"))
    named = _named(next((each for each in structures if each is not None), model.outputs))
    signature = signature_of(model)
    return _as_in_file(named, signature.outputs) if signature else named


def arranged(batch: Nest, names: Sequence[str]) -> list[Tensor]:
    """Return a batch's arrays in the order of `names`. It is one array, a dict or a list."""
    if isinstance(batch, Mapping):
        if missing := [name for name in names if name not in batch]:
            raise ValueError(f"The inputs {missing} are missing. Received: {list(batch)[:10]}")
        return [batch[name] for name in names]
    if len(names) == 1:
        return [batch]
    if not isinstance(batch, list | tuple) or len(batch) != len(names):
        raise ValueError(
            f"The model has the inputs {list(names)}. Give a dict of arrays by those names, or a "
            "list in that order."
        )
    return list(batch)


def lone_or_all(tensors: dict[str, Tensor]) -> Tensor | dict[str, Tensor]:
    return tensors if len(tensors) > 1 else next(iter(tensors.values()))


def call_by_name(
    model: keras.Model, inputs: Mapping[str, Tensor], is_traced: bool = False
) -> dict[str, Tensor]:
    flat = [ops.convert_to_tensor(inputs[name]) for name in named_inputs(model)]
    x = tree.pack_sequence_as(input_structure(model), flat)
    outputs = model.predict_on_batch(x) if is_traced else model(x, training=False)
    return dict(zip(named_outputs(model), tree.flatten(outputs), strict=True))


def functional(inputs: Nest, outputs: Nest, name: str | None = None) -> keras.Model:
    """Return a model whose dict of inputs may have keys that Keras would refuse as names."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "When providing `inputs` as a dict")
        return keras.Model(inputs, outputs, name=name)


def stepped(
    model: keras.Model, carry: Carry, inputs: Mapping[str, Tensor], call: ByName | None = None
) -> dict[str, NDArray[np.float64]]:
    """Call the model, or `call` in its place, once for each step, from states of zeros."""
    count, declared = len(next(iter(inputs.values()))), named_inputs(model)
    states = {x: np.zeros((count, *declared[x].shape[1:]), "float32") for x in carry.values()}
    return run_steps(call or functools.partial(call_by_name, model), carry, inputs, states)


def run_steps(
    call: ByName, carry: Carry, inputs: Mapping[str, Tensor], states: Mapping[str, Tensor]
) -> dict[str, NDArray[np.float64]]:
    """The inputs and outputs that are not carried have an axis of steps after the examples."""
    rows = []
    for step in range(next(iter(inputs.values())).shape[1]):
        rows.append(call({**{name: x[:, step] for name, x in inputs.items()}, **states}))
        states = {target: rows[-1].pop(source) for source, target in carry.items()}
    return {name: np.stack([as_array(row[name]) for row in rows], axis=1) for name in rows[0]}


def kept_states(model: keras.Model) -> list[Tensor]:
    """Return the variables in which a model's stateful layers keep their states."""
    recurrent = (layer for layer in all_layers(model) if isinstance(layer, keras.layers.RNN))
    states = tree.flatten([layer.states for layer in recurrent if layer.stateful])
    return [state for state in states if state is not None]


@contextlib.contextmanager
def zeroed_states(model: keras.Model) -> Iterator[None]:
    """Start stateful layers from zero, and afterwards leave them as they were. It can be traced."""
    states = kept_states(model)
    held = [1 * ops.convert_to_tensor(state) for state in states]  # The product is a copy.
    try:
        for state in states:
            state.assign(np.zeros(state.shape))
        yield
    finally:
        for state, value in zip(states, held, strict=True):
            state.assign(value)


def _check_carry(model: keras.Model, carry: Carry) -> None:
    inputs, outputs = named_inputs(model), named_outputs(model)
    for source, target in carry.items():
        if source not in outputs or target not in inputs:
            raise ValueError(
                f"`carry` maps an output to the input that it feeds. The outputs are "
                f"{list(outputs)}, and the inputs {list(inputs)}. Received: {source}={target}"
            )
        given, taken = tuple(outputs[source].shape[1:]), tuple(inputs[target].shape[1:])
        if given != taken or None in taken:
            raise ValueError(
                f"Output {source!r} has the shape {given}, so it cannot feed {target!r}, {taken}."
            )
    if len(set(carry.values())) < len(carry):
        raise ValueError(f"`carry` feeds one input twice. Received: {dict(carry)}")
    if len(carry) >= min(len(inputs), len(outputs)):
        raise ValueError("`carry` must leave the model an input and an output.")


def _as_in_file(named: dict[str, Tensor], ports: list[OnnxPort]) -> dict[str, Tensor]:
    """A lone tensor has the name of its layer, in which Keras allows no "/" or ":"."""
    names = [port.name for port in ports if port.axes is not None]
    return {names[0]: next(iter(named.values()))} if len(names) == len(named) == 1 else named


def _named(structure: Nest) -> dict[str, Tensor]:
    tensors = tree.flatten(structure)
    if isinstance(structure, Mapping):
        keys = {id(tensor): key for key, tensor in structure.items()}
        if sorted(keys) == sorted(map(id, tensors)):
            return {keys[id(tensor)]: tensor for tensor in tensors}
    named: dict[str, Tensor] = {}
    for tensor in tensors:
        name = tensor._keras_history[0].name
        named[f"{name}_{len(named)}" if name in named else name] = tensor
    return named
