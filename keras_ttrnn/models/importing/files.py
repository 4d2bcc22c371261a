"""Read an ONNX file that may be damaged, and look into its graphs and nodes."""

import functools
import json
import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnx.inliner
import onnx.reference

from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.targets.onnx.runtime import FIXED, first_line

MAX_BYTES = 2**30  # Of the file and its external data together.
MAX_NODES = 100_000
MAX_SECONDS = 30  # For one run on a few examples.

SHAPES = ("Shape", "Size")  # The operators that read a tensor's shape, and none of its numbers.


class FixableError(UnsupportedError):
    """Its message says what to do about it, so it needs no further hint."""


def read(path: Path) -> onnx.ModelProto:
    """Return the model, with all its weights inside it and no functions of its own."""
    if not path.is_file():
        raise ValueError("there is no such file")
    _check_size(path.stat().st_size)
    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except Exception:  # Each of protobuf's parsers has errors of its own.
        model = onnx.ModelProto()
    if not (model.graph.output and model.opset_import):
        raise ValueError("it is damaged, or is not ONNX")
    if model.functions:
        model = onnx.inliner.inline_local_functions(model)
    if (count := len(all_nodes(model.graph.node))) > MAX_NODES:
        raise ValueError(f"it has {count:,} nodes, and the limit is {MAX_NODES:,}")
    tensors = _tensors(model.graph)
    _check_size(sum(map(_bytes, tensors)))
    for tensor in tensors:
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            _load_external(tensor, path.parent)
    return model


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it has {size:,} bytes, and the limit is {MAX_BYTES:,}")


def _tensors(graph: onnx.GraphProto) -> list[onnx.TensorProto]:
    attributes = [each for node in all_nodes(graph.node) for each in node.attribute]
    is_sparse = any(each.HasField("sparse_tensor") or each.sparse_tensors for each in attributes)
    if is_sparse or any(each.sparse_initializer for each in graphs(graph)):
        raise ValueError("it has sparse weights")
    held = (y for x in attributes for y in ([x.t] if x.HasField("t") else x.tensors))
    return [*held, *(tensor for each in graphs(graph) for tensor in each.initializer)]


def _bytes(tensor: onnx.TensorProto) -> int:
    if tensor.data_type not in onnx.helper.get_all_tensor_dtypes() or min([0, *tensor.dims]) < 0:
        raise ValueError(f"its tensor {tensor.name!r} is damaged")
    size = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
    return int(math.prod(tensor.dims) * size)


def _load_external(tensor: onnx.TensorProto, folder: Path) -> None:
    """Read it here: in some versions, ONNX's own reader follows a path out of the folder."""
    entries = {each.key: each.value for each in tensor.external_data}
    location, offset = entries.get("location", ""), entries.get("offset", "0")
    source, size = (folder / location).resolve(), _bytes(tensor)
    if not source.is_relative_to(folder.resolve()):
        raise ValueError(f"its weights are in {location!r}, which is outside its own folder")
    if not source.is_file():
        raise ValueError(f"its weights are in {location!r}, which is missing")
    if not offset.isdecimal() or int(offset) + size > source.stat().st_size:
        raise ValueError(f"its weights are in {location!r}, which is cut short")
    with source.open("rb") as file:
        file.seek(int(offset))
        tensor.raw_data = file.read(size)
    tensor.data_location = onnx.TensorProto.DEFAULT
    del tensor.external_data[:]


def metadata(proto: onnx.ModelProto) -> dict[str, str]:
    return {each.key: each.value for each in proto.metadata_props}


def stored_fixed(proto: onnx.ModelProto) -> dict[str, float]:
    """Return the `fixed` with which the model of one of our own files was first imported."""
    return dict(json.loads(metadata(proto).get(FIXED, "{}")))


def weights(graph: onnx.GraphProto) -> dict[str, np.ndarray]:
    return {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}


def inputs(graph: onnx.GraphProto) -> list[onnx.ValueInfoProto]:
    """Older files list their weights among the inputs too."""
    names = {each.name for each in graph.initializer}
    return [each for each in graph.input if each.name not in names]


def bodies(node: onnx.NodeProto) -> list[onnx.GraphProto]:
    return [each.g for each in node.attribute if each.type == onnx.AttributeProto.GRAPH]


def all_nodes(nodes: Iterable[onnx.NodeProto]) -> list[onnx.NodeProto]:
    """Return the nodes, each after those of its branches or its loop's body at any depth."""
    found: list[onnx.NodeProto] = []
    for node in nodes:
        found += [*all_nodes(each for body in bodies(node) for each in body.node), node]
    return found


def graphs(graph: onnx.GraphProto) -> list[onnx.GraphProto]:
    return [graph, *(body for node in all_nodes(graph.node) for body in bodies(node))]


def reads(node: onnx.NodeProto) -> list[str]:
    """Return the names of a node's inputs, and those that the nodes of its bodies read."""
    return [name for each in all_nodes([node]) for name in each.input if name]


def computed_from(names: Iterable[str], nodes: Iterable[onnx.NodeProto]) -> set[str]:
    """Return these tensors, and all that the nodes compute from their numbers."""
    found = set(names)
    for node in nodes:
        if node.op_type not in SHAPES and not found.isdisjoint(reads(node)):
            found.update(filter(None, node.output))
    return found


def untyped(names: Iterable[str]) -> list[onnx.ValueInfoProto]:
    return list(map(onnx.helper.make_empty_tensor_value_info, names))


def opset(model: onnx.ModelProto) -> int:
    return int(max(x.version for x in model.opset_import if x.domain in ("", "ai.onnx")))


@dataclass(frozen=True)
class NodeCall:
    """One of the file's nodes, with the values that it is given.

    Attributes:
        inputs: An array for a constant, a `View` for a computed tensor, and None for one left out.
        read: The names of all the tensors that something reads.
    """

    node: onnx.NodeProto
    inputs: list[Any]
    opset: int
    read: Container[str]

    @property
    def kind(self) -> str:
        return str(self.node.op_type)

    @functools.cached_property
    def attributes(self) -> dict[str, Any]:
        def decoded(value: object) -> object:
            if isinstance(value, list):
                return list(map(decoded, value))
            return value.decode() if isinstance(value, bytes) else value

        return {x.name: decoded(onnx.helper.get_attribute_value(x)) for x in self.node.attribute}

    def get(self, name: str, default: object = None) -> Any:
        return self.attributes.get(name, default)

    def input(self, index: int) -> Any:
        return self.inputs[index] if index < len(self.inputs) else None

    def constant(self, index: int, default: object = None) -> Any:
        if (value := self.input(index)) is not None and not is_constant(value):
            raise UnsupportedError(f"its input {index + 1} is computed, and must be a constant")
        return default if value is None else value

    def wants(self, index: int) -> bool:
        """Whether anything reads this output."""
        return index < len(self.node.output) and self.node.output[index] in self.read

    def fold(self, replaced: Mapping[int, np.ndarray] = {}) -> list[Any]:
        """Compute the outputs with ONNX's reference implementation, for arrays alone."""
        values = [replaced.get(index, each) for index, each in enumerate(self.inputs)]
        node = onnx.NodeProto()
        node.CopyFrom(self.node)
        node.input[:] = ["" if x is None else f"in{index}" for index, x in enumerate(values)]
        node.output[:] = [f"out{index}" for index in range(len(node.output))]
        given = {name: x for name, x in zip(node.input, values, strict=True) if name}
        graph = onnx.helper.make_graph([node], "node", untyped(given), untyped(node.output))
        try:
            results = onnx.reference.ReferenceEvaluator(graph, {"": self.opset}).run(None, given)
        except Exception as error:  # It raises whatever NumPy does.
            raise UnsupportedError(f"it cannot be computed: {first_line(error)}") from None
        return [each if isinstance(each, list) else np.asarray(each) for each in results]


def is_constant(value: object) -> bool:
    return isinstance(value, np.ndarray | list)
