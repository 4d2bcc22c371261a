"""Call a functional model's layers again, on other inputs and perhaps in another way."""

import functools
from collections.abc import Callable
from typing import Any

from keras_ttrnn.layers.backend.compat import Tensor, input_structure, keras, tree
from keras_ttrnn.layers.backend.internals import calls
from keras_ttrnn.models.carrying import functional, named_inputs, named_outputs

# It is given a layer, a function that calls any layer on any tensors with that one's other
# arguments, and its old and new tensors. It returns the new outputs, or None to leave them out.
Call = Callable[[Any, Callable[..., Any], list[Tensor], list[Tensor]], Any]


def retraced(
    model: keras.Model, inputs: dict[str, Tensor], call: Call
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Go through a model's graph on new inputs, and return those and the new outputs."""
    tensors = {id(x): inputs[name] for name, x in named_inputs(model).items()}
    for layer, arguments, outputs in calls(model):
        if isinstance(layer, keras.layers.InputLayer):
            continue
        old = [each for each in tree.flatten(arguments) if id(each) in tensors]
        run = functools.partial(_call_on, arguments, old)
        results = tree.flatten(call(layer, run, old, [tensors[id(each)] for each in old]))
        ids = list(map(id, tree.flatten(outputs)))
        tensors |= dict.fromkeys(ids) | dict(zip(ids, results, strict=False))
    return inputs, {name: tensors[id(y)] for name, y in named_outputs(model).items()}


def _call_on(arguments: Any, old: list[Tensor], layer: Any, new: list[Tensor]) -> Any:
    replaced = dict(zip(map(id, old), new, strict=True))
    args, kwargs = tree.map_structure(lambda each: replaced.get(id(each), each), arguments)
    return layer(*args, **kwargs)


def unchanged(layer: Any, run: Callable[..., Any], old: list[Tensor], new: list[Tensor]) -> Any:
    return run(layer, new)


def nested_like(
    model: keras.Model, ends: tuple[dict[str, Tensor], dict[str, Tensor]]
) -> keras.Model:
    """Return a model of these inputs and outputs, nested as those of `model` are."""
    nests = input_structure(model), model.output
    inputs, outputs = (
        tree.pack_sequence_as(nest, list(named.values()))
        for nest, named in zip(nests, ends, strict=True)
    )
    return functional(inputs, outputs, name=model.name)
