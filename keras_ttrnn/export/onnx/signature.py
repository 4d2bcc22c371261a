"""Give an imported model's export the names, axes and types of the file that it came from."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from keras_ttrnn.importing.files import FIXED, graphs, onnx
from keras_ttrnn.models.signature import Port, Signature

_helper = onnx.helper


def restore(model: Any, signature: Signature) -> None:
    """Put the file's ports round a graph that has Keras's. A setting is taken, and not read."""
    graph, names = model.graph, [port.name for port in (*signature.inputs, *signature.outputs)]
    prefix = "_"
    while any(name.startswith(prefix) for name in names):
        prefix += "_"
    _rename(graph, prefix)
    inputs = _paired(graph.input, signature.inputs, prefix)
    outputs = _paired(graph.output, signature.outputs, prefix)
    nodes = [
        *(node for own, port in inputs for node in _chain(port.name, own.name, _entry(own, port))),
        *graph.node,
        *(node for own, port in outputs for node in _chain(own.name, port.name, _exit(own, port))),
    ]
    if fixed := {name: size for own, port in inputs for name, size in _fixed(own, port).items()}:
        _helper.set_model_props(model, {FIXED: json.dumps(fixed)})
    ends = (list(map(_declared, ports)) for ports in (signature.inputs, signature.outputs))
    graph.CopyFrom(_helper.make_graph(nodes, graph.name, *ends, graph.initializer))
    onnx.checker.check_model(model)


Operation = tuple[str, dict[str, Any], list[int] | None]  # With attributes, and a second input.


def _entry(own: Any, port: Port) -> Iterator[Operation]:
    yield "Cast", {"to": own.type.tensor_type.elem_type}, None
    if len(port.order) > len(port.shape):
        yield "Unsqueeze", {}, [0]
    if port.order != sorted(port.order):
        yield "Transpose", {"perm": np.argsort(port.order).tolist()}, None
    if _fixed(own, port):  # So that another length is an error.
        yield "Reshape", {}, [0, *(x.dim_value for x in own.type.tensor_type.shape.dim[1:])]


def _fixed(own: Any, port: Port) -> dict[str, int]:
    """Return the axes that the file declares free, and for which the model has one size."""
    sizes = (own.type.tensor_type.shape.dim[axis].dim_value for (axis,) in port.axes or [])
    return {
        x: size for x, size in zip(port.shape, sizes, strict=True) if isinstance(x, str) and size
    }


def _exit(own: Any, port: Port) -> Iterator[Operation]:
    assert port.axes is not None
    if port.order != sorted(port.order):
        yield "Transpose", {"perm": port.order}, None
    if len(port.order) > len(port.axes):  # The batch joins another axis, or goes.
        sizes = [each.dim_value or -1 for each in own.type.tensor_type.shape.dim]
        yield "Reshape", {}, [-1 if group[1:] else sizes[group[0]] for group in port.axes]
    yield "Cast", {"to": _type(port)}, None


def _chain(source: str, target: str, operations: Iterator[Operation]) -> Iterator[Any]:
    """Its tensors are named after the longer of its ends, which has the prefix."""
    *first, last = operations
    stem = max(source, target, key=lambda name: len(name) - len(name.lstrip("_")))
    for index, (kind, attributes, numbers) in enumerate([*first, last]):
        inputs, output = [source], f"_{stem}/{index}" if index < len(first) else target
        if numbers is not None:
            inputs.append(f"_{stem}/{index}/numbers")
            value = onnx.numpy_helper.from_array(np.array(numbers, np.int64))
            yield _helper.make_node("Constant", [], inputs[1:], value=value)
        yield _helper.make_node(kind, inputs, [source := output], **attributes)


def _paired(values: Any, ports: list[Port], prefix: str) -> list[tuple[Any, Port]]:
    """Several have the file's names already."""
    by_name = {port.name: port for port in ports if port.axes is not None}
    if len(values) == 1:
        return list(zip(values, by_name.values(), strict=True))
    return [(each, by_name[each.name.removeprefix(prefix)]) for each in values]


def _rename(outermost: Any, prefix: str) -> None:
    for graph in graphs(outermost):
        for each in (*graph.input, *graph.output, *graph.initializer):
            each.name = prefix + each.name
        for names in (side for node in graph.node for side in (node.input, node.output)):
            names[:] = [name and prefix + name for name in names]


def _declared(port: Port) -> Any:
    """A size that the file left without a name has none again."""
    shape: list[Any] = port.shape or [None for _ in port.axes or []]
    sizes = [None if size == f"{port.name}[{axis}]" else size for axis, size in enumerate(shape)]
    return _helper.make_tensor_value_info(port.name, _type(port), sizes)


def _type(port: Port) -> Any:
    return _helper.np_dtype_to_tensor_dtype(np.dtype(port.dtype))
