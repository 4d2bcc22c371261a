"""Models of one step, whose states leave as outputs and come back as inputs."""

from collections.abc import Mapping
from typing import Any

from keras_ttrnn.backend.compat import Tensor, input_structure, tree
from keras_ttrnn.backend.ops import ops

Carry = Mapping[str, str]  # From the name of an output to that of the input which it feeds.


def named_inputs(model: Any) -> dict[str, Tensor]:
    """Return the symbolic inputs, in the order of `tree.flatten`."""
    return _named(input_structure(model))


def named_outputs(model: Any) -> dict[str, Tensor]:
    """Likewise. A model that is no dict of outputs has the names of the layers that give them."""
    structures = (getattr(model, name, None) for name in ("_outputs_struct", "_nested_outputs"))
    return _named(next((each for each in structures if each is not None), model.outputs))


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


def call_by_name(model: Any, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
    flat = [inputs[name] for name in named_inputs(model)]
    outputs = model(tree.pack_sequence_as(input_structure(model), flat), training=False)
    return dict(zip(named_outputs(model), tree.flatten(outputs), strict=True))


def stepped(model: Any, carry: Carry, inputs: Mapping[str, Any]) -> dict[str, Tensor]:
    """Call the model once for each step, from states of zeros.

    The inputs and outputs that are not carried have an axis of steps after the examples.
    """
    (count, steps, *_), declared = next(iter(inputs.values())).shape, named_inputs(model)
    states = {name: ops.zeros((count, *declared[name].shape[1:])) for name in carry.values()}
    rows = []
    for step in range(steps):
        frames = {name: ops.convert_to_tensor(x[:, step]) for name, x in inputs.items()}
        rows.append(call_by_name(model, frames | states))
        states = {target: rows[-1].pop(source) for source, target in carry.items()}
    return {name: ops.stack([row[name] for row in rows], axis=1) for name in rows[0]}


def _named(structure: Any) -> dict[str, Tensor]:
    tensors = tree.flatten(structure)
    if isinstance(structure, Mapping) and len(structure) == len(tensors):
        names = tree.flatten(type(structure)((key, key) for key in structure))
        return dict(zip(names, tensors, strict=True))
    named: dict[str, Tensor] = {}
    for tensor in tensors:
        name = tensor._keras_history[0].name
        named[f"{name}_{len(named)}" if name in named else name] = tensor
    return named
