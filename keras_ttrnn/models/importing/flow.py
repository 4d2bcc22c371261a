"""A file's graph as a flow of tensors, with the value that each had in one run."""

import functools
import graphlib
import hashlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.models.importing.call import Call
from keras_ttrnn.models.importing.files import Session, onnx, opset, reads
from keras_ttrnn.models.importing.moving import SHAPES

Node = Any  # ONNX's `NodeProto`. The package is optional, so its types cannot be named.


class Form(NamedTuple):
    """It is equal for equal constants, and for varying tensors of one shape."""

    shape: tuple[int, ...] | None
    digest: bytes | None


class Flow:
    """Says which node makes each tensor, and which tensors depend on the inputs' numbers.

    Attributes:
        nodes: Those that the outputs need, in an order in which to compute them.
        makers: The node that makes each tensor.
        varying: The tensors that depend on the inputs' numbers. The others are constants.
        values: Of every tensor, in that run.
    """

    def __init__(self, model: Any, feeds: Mapping[str, NDArray[Any]], inputs: Iterable[str]):
        self._graph, self._opset = model.graph, opset(model)
        self.nodes: list[Node] = list(model.graph.node)
        self.makers = {name: node for node in self.nodes for name in node.output if name}
        self.varying = self.after(inputs)
        weights = {each.name: onnx.numpy_helper.to_array(each) for each in self._graph.initializer}
        self.values = {**weights, **feeds, **_every_value(model, list(self.makers), feeds)}
        self._forms: dict[str, Form] = {}

    def after(self, names: Iterable[str], nodes: Iterable[Node] | None = None) -> set[str]:
        """Return these tensors, and all that the `nodes` compute from their numbers."""
        found = set(names)
        for node in self.nodes if nodes is None else nodes:
            if node.op_type not in SHAPES and not found.isdisjoint(reads(node)):
                found.update(filter(None, node.output))
        return found

    def between(self, first: str, last: str) -> list[Node]:
        """Return the nodes through which the numbers of `first` reach `last`, in order."""
        start, end = (self._places.get(id(self.makers.get(name)), -1) for name in (first, last))
        span, wanted, found = self.nodes[start + 1 : end + 1], {last}, []
        reached = self.after([first], span)
        for node in reversed(span):
            if any(name in wanted and name in reached for name in node.output):
                found.append(node)
                wanted.update(reads(node))
        return found[::-1]

    def form(self, name: str) -> Form:
        if name not in self._forms:
            value = self.values.get(name)
            is_constant = isinstance(value, np.ndarray) and name not in self.varying
            digest = hashlib.sha256(np.asarray(value).tobytes()).digest() if is_constant else None
            self._forms[name] = Form(getattr(value, "shape", None), digest)
        return self._forms[name]

    def operation(self, node: Node) -> Hashable:
        """Return what is equal for nodes that do the same, to whichever inputs."""
        return node.op_type, *(each.SerializeToString() for each in node.attribute)

    def call(self, node: Node, given: Mapping[str, Any]) -> Call:
        """Return the node with its inputs, which are `given` or else have their values."""
        inputs = [given.get(name, self.values.get(name)) for name in node.input]
        return Call(node, inputs, self._opset, ())

    def add(self, nodes: Iterable[Node]) -> None:
        """Let these nodes make their outputs, and drop the nodes that are then needless."""
        self.makers |= {name: node for node in nodes for name in node.output}
        needed: dict[int, Node] = {}
        waiting = [each.name for each in self._graph.output]
        while waiting:
            if (node := self.makers.get(waiting.pop())) and id(node) not in needed:
                needed[id(node)] = node
                waiting += reads(node)
        sources = {
            key: [id(self.makers[name]) for name in reads(node) if name in self.makers]
            for key, node in needed.items()
        }
        self.nodes = [needed[key] for key in graphlib.TopologicalSorter(sources).static_order()]
        vars(self).pop("_places", None)

    @functools.cached_property
    def _places(self) -> dict[int, int]:
        return {id(node): index for index, node in enumerate(self.nodes)}


def _every_value(model: Any, names: list[str], feeds: Mapping[str, Any]) -> dict[str, Any]:
    exposed = onnx.ModelProto()
    exposed.CopyFrom(model)
    del exposed.graph.output[:]
    exposed.graph.output.extend(map(onnx.helper.make_empty_tensor_value_info, names))
    return dict(zip(names, Session(exposed)(feeds), strict=True))
