"""One of the file's nodes, with the values that it is given."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_ttrnn import extras
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.files import first_line, onnx

_reference = extras.require("onnx.reference", "onnx")


@dataclass(frozen=True)
class Call:
    """A node's arguments, by position, and its attributes, by name.

    Attributes:
        inputs: An array for each constant, and None for one that is left out.
        read: The names of all the tensors that something reads.
    """

    node: Any
    inputs: list[Any]
    opset: int
    read: Container[str]

    @property
    def kind(self) -> str:
        return str(self.node.op_type)

    def get(self, name: str, default: Any = None) -> Any:
        found = (each for each in self.node.attribute if each.name == name)
        value = next(map(onnx.helper.get_attribute_value, found), default)
        if isinstance(value, list):
            return [each.decode() if isinstance(each, bytes) else each for each in value]
        return value.decode() if isinstance(value, bytes) else value

    def input(self, index: int) -> Any:
        return self.inputs[index] if index < len(self.inputs) else None

    def constant(self, index: int, default: Any = None) -> Any:
        if (value := self.input(index)) is not None and not is_constant(value):
            raise UnsupportedError(f"its input {index + 1} is computed, and must be a constant")
        return default if value is None else value

    def with_inputs(self, inputs: list[Any]) -> "Call":
        return replace(self, inputs=inputs)

    def wants(self, index: int) -> bool:
        """Whether anything reads this output."""
        return index < len(self.node.output) and self.node.output[index] in self.read

    def fold(self, replaced: Mapping[int, Any] = {}) -> list[Any]:
        """Compute the outputs with ONNX's reference implementation, for arrays alone."""
        values = [replaced.get(index, each) for index, each in enumerate(self.inputs)]
        node = onnx.NodeProto()
        node.CopyFrom(self.node)
        node.input[:] = ["" if x is None else f"in{index}" for index, x in enumerate(values)]
        node.output[:] = [f"out{index}" for index in range(len(node.output))]
        given = {name: x for name, x in zip(node.input, values, strict=True) if name}
        ends = (
            list(map(onnx.helper.make_empty_tensor_value_info, x)) for x in (given, node.output)
        )
        graph = onnx.helper.make_graph([node], "node", *ends)
        try:
            results = _reference.ReferenceEvaluator(graph, {"": self.opset}).run(None, given)
        except Exception as error:  # It raises whatever NumPy does.
            raise UnsupportedError(f"it cannot be computed: {first_line(error)}") from None
        return [each if isinstance(each, list) else np.asarray(each) for each in results]


def is_constant(value: Any) -> bool:
    return isinstance(value, np.ndarray | list)
