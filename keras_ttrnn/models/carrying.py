"""Models of one step, whose states leave as outputs and come back as inputs."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import Tensor, input_structure, keras, tree
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.models.description import signature_of
from keras_ttrnn.targets.onnx.runtime import OnnxPort

Carry = Mapping[str, str]  # From the name of an output to that of the input which it feeds.
ByName = Callable[[Mapping[str, Any]], dict[str, Any]]  # From inputs to outputs.


def named_inputs(model: Any) -> dict[str, Tensor]:
    """Return the symbolic inputs, in the order of `tree.flatten`."""
    named, signature = _named(input_structure(model)), signature_of(model)
    return _as_in_file(named, signature.inputs) if signature else named


def named_outputs(model: Any) -> dict[str, Tensor]:
    """Likewise. A model that is no dict of outputs has the names of the layers that give them."""
    structures = (getattr(model, name, None) for name in ("_outputs_struct", "_nested_outputs"))
    named = _named(next((each for each in structures if each is not None), model.outputs))
    signature = signature_of(model)
    return _as_in_file(named, signature.outputs) if signature else named


def check_carry(model: Any, carry: Carry) -> None:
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


def call_by_name(
    model: Any, inputs: Mapping[str, Tensor], is_traced: bool = False
) -> dict[str, Tensor]:
    flat = [ops.convert_to_tensor(inputs[name]) for name in named_inputs(model)]
    x = tree.pack_sequence_as(input_structure(model), flat)
    outputs = model.predict_on_batch(x) if is_traced else model(x, training=False)
    return dict(zip(named_outputs(model), tree.flatten(outputs), strict=True))


def functional(inputs: Any, outputs: Any, name: str | None = None) -> Any:
    """Return a model whose keys may hold what Keras allows in no name."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "When providing `inputs` as a dict")
        return keras.Model(inputs, outputs, name=name)


def lone_or_all(tensors: dict[str, Tensor]) -> Tensor | dict[str, Tensor]:
    return tensors if len(tensors) > 1 else next(iter(tensors.values()))


def as_taken(model: Any, data: Any) -> Any:
    """Return `data`, or the array in it for an imported model's one input, which Keras renames."""
    names = list(named_inputs(model)) if signature_of(model) else []
    return data.get(names[0], data) if isinstance(data, Mapping) and len(names) == 1 else data


def stepped(
    model: Any, carry: Carry, inputs: Mapping[str, Any], call: ByName | None = None
) -> dict[str, NDArray[np.float64]]:
    """Call the model, or `call` in its place, once for each step, from states of zeros.

    The inputs and outputs that are not carried have an axis of steps after the examples.
    """
    (count, steps, *_), declared = next(iter(inputs.values())).shape, named_inputs(model)
    states = {x: np.zeros((count, *declared[x].shape[1:]), "float32") for x in carry.values()}
    rows = []
    for step in range(steps):
        given = {name: x[:, step] for name, x in inputs.items()} | states
        rows.append(call(given) if call else call_by_name(model, given))
        states = {target: rows[-1].pop(source) for source, target in carry.items()}
    return {name: np.stack([as_array(row[name]) for row in rows], axis=1) for name in rows[0]}


def _as_in_file(named: dict[str, Tensor], ports: list[OnnxPort]) -> dict[str, Tensor]:
    """A lone tensor has the name of its layer, in which Keras allows no "/" or ":"."""
    names = [port.name for port in ports if port.axes is not None]
    return {names[0]: next(iter(named.values()))} if len(names) == len(named) == 1 else named


def _named(structure: Any) -> dict[str, Tensor]:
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


def arranged(batch: Any, names: Sequence[str]) -> list[Any]:
    """Return its arrays in the order of `names`. A list has them in that order already."""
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


def as_given(arrays: Sequence[Any], names: Sequence[str]) -> Any:
    return dict(zip(names, arrays, strict=True)) if len(names) > 1 else arrays[0]
