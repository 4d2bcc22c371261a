"""Run the file's graph on views and constants, and so make the layers."""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from keras_ttrnn.graph.nodes import UnsupportedError
from keras_ttrnn.importing import convolutions, loops, recurrent
from keras_ttrnn.importing.call import Call, is_constant
from keras_ttrnn.importing.ends import Ends
from keras_ttrnn.importing.files import bodies, first_line, graphs, label, onnx
from keras_ttrnn.importing.moving import MOVES, SHAPES, moved, moves
from keras_ttrnn.importing.operators import OPERATORS
from keras_ttrnn.importing.views import View

_OPERATORS = {
    **OPERATORS,
    **dict.fromkeys(("LSTM", "GRU", "RNN"), recurrent.recurrent),
    **dict.fromkeys(("MaxPool", "AveragePool"), convolutions.pooling),
    "Conv": convolutions.convolution,
}
_KNOWN = {*_OPERATORS, *MOVES, *SHAPES, "If", "Loop"}
_MOST_LISTED = 5  # Nodes of one operator.


class Setting(NamedTuple):
    """An input that is one number for all examples, and whose value nobody gave."""

    name: str


def check_operators(graph: Any) -> None:
    """Refuse those that touch the inputs' numbers and have no layer. Any other is folded."""
    varying = {each.name for each in graph.input} - {each.name for each in graph.initializer}
    unknown = collections.defaultdict(list)

    def visit(graph: Any) -> None:
        for node in graph.node:
            for body in bodies(node):
                varying.update(each.name for each in body.input[2:])
                visit(body)
            is_standard = node.domain in ("", "ai.onnx")
            if not is_standard or bodies(node) or not varying.isdisjoint(node.input):
                varying.update(() if node.op_type in SHAPES else filter(None, node.output))
                if not is_standard or node.op_type not in _KNOWN:
                    unknown[f"{node.domain}.{node.op_type}".lstrip(".")].append(label(node))

    visit(graph)
    lines = [
        f"\n  {repr(kind)[1:-1]}: {', '.join(nodes[:_MOST_LISTED])}"
        + (f" and {len(nodes) - _MOST_LISTED} more" if nodes[_MOST_LISTED:] else "")
        for kind, nodes in unknown.items()
    ]
    if lines:
        raise ValueError(f"these operators have no layer, at these nodes:{''.join(lines)}")


class Walk:
    """One trace of a model.

    Attributes:
        progress: The nodes that it has run.
    """

    def __init__(self, model: Any, tracer: Ends) -> None:
        self._tracer, self.progress = tracer, 0
        self._opset = max(x.version for x in model.opset_import if x.domain in ("", "ai.onnx"))
        self._readers: collections.Counter[str] = collections.Counter()
        for graph in graphs(model.graph):
            readers = (node for node in graph.node if node.op_type not in SHAPES)
            self._readers.update(name for node in readers for name in node.input if name)
            self._readers.update(each.name for each in graph.output)
        inside = (node for graph in graphs(model.graph) for node in graph.node)
        self._read = {*self._readers, *(name for node in inside for name in node.input if name)}

    def run(
        self, graph: Any, given: Mapping[str, Any], own: Callable[[Call], Any] = lambda call: None
    ) -> list[Any]:
        """Return the graph's outputs. `own` may give a node's, in place of the usual."""
        weights = {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}
        values = collections.ChainMap(weights, dict(given))
        for node in graph.node:
            inputs = [values[name] if name else None for name in node.input]
            call = Call(node, inputs, self._opset, self._read)
            try:
                results = own(call) or self._results(call, values)
            except (ValueError, LookupError, TypeError) as error:  # Keras's and NumPy's too.
                reason = error if isinstance(error, UnsupportedError) else first_line(error)
                raise ValueError(f"at node {label(node)} ({node.op_type}), {reason}") from None
            for name, value in zip(node.output, results, strict=False):
                is_shared = isinstance(value, View) and self._readers[name] > 1
                values[name] = dataclasses.replace(value, is_sole=False) if is_shared else value
            self.progress += 1
        return [values[each.name] for each in graph.output]

    def _results(self, call: Call, values: Mapping[str, Any]) -> list[Any]:
        if any(isinstance(each, Setting) for each in call.inputs):
            return [_of_setting(call)]
        if call.kind == "If":
            return self.run(call.get("then_branch" if call.constant(0) else "else_branch"), values)
        if call.kind == "Loop":
            body = call.get("body")
            return loops.loop(
                self._tracer, call, lambda x, own: self.run(body, {**values, **x}, own)
            )
        if all(each is None or is_constant(each) for each in call.inputs):
            return call.fold()
        if moves(call):
            return moved(self._tracer, call)
        if call.kind == "Gather" and is_constant(call.inputs[0]):
            return [self._tracer.embedded(call)]
        if call.kind not in _OPERATORS:
            raise UnsupportedError("the inputs decide which numbers it takes")
        result = _OPERATORS[call.kind](self._tracer, call)
        return result if isinstance(result, list) else [result]


def _of_setting(call: Call) -> Any:
    """A file may multiply one by zero, only so that it keeps the input."""
    setting, *others = sorted(call.inputs, key=lambda each: not isinstance(each, Setting))
    if call.kind in ("Cast", "Identity"):
        return setting
    if call.kind == "Mul" and is_constant(others[0]) and not np.any(others[0]):
        return others[0]
    raise UnsupportedError(
        f"the value of the input {setting.name!r} matters. Give it with `fixed`, or with --fix"
    )
