"""Run the file's graph on views and constants, and so make the layers."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing import convolutions, loops, recurrent
from keras_ttrnn.models.importing.call import Call, is_constant
from keras_ttrnn.models.importing.ends import Ends
from keras_ttrnn.models.importing.files import bodies, first_line, graphs, label, onnx, opset
from keras_ttrnn.models.importing.moving import ENDLESS, MOVES, SHAPES, moved, moves
from keras_ttrnn.models.importing.operators import OPERATORS
from keras_ttrnn.models.importing.rolling import Rolled
from keras_ttrnn.models.importing.views import View
from keras_ttrnn.progress import tracked

_OPERATORS = {
    **OPERATORS,
    **dict.fromkeys(("LSTM", "GRU", "RNN"), recurrent.recurrent),
    **dict.fromkeys(("MaxPool", "AveragePool"), convolutions.pooling),
    "Conv": convolutions.convolution,
}
KNOWN = {*_OPERATORS, *MOVES, *SHAPES, "If", "Loop"}

_MANY_NODES = 500


class Setting(NamedTuple):
    """An input that is one number for all examples, and whose value nobody gave."""

    name: str


class Walk:
    """One trace of a model.

    Attributes:
        progress: The nodes that it has run.
        limit: The largest number that has met a size in arithmetic.
    """

    def __init__(self, model: Any, tracer: Ends, rolled: Rolled) -> None:
        self._graph, self._opset = model.graph, opset(model)
        self._tracer, self._rolled, self.progress = tracer, rolled, 0
        inner = [x for node in rolled.nodes for body in bodies(node) for x in graphs(body)]
        nodes = [*rolled.nodes, *(node for graph in inner for node in graph.node)]
        self._readers = collections.Counter(
            name for node in nodes if node.op_type not in SHAPES for name in node.input if name
        )
        self._readers.update(y.name for graph in (model.graph, *inner) for y in graph.output)
        self._read = {*self._readers, *(name for node in nodes for name in node.input if name)}
        self._of_sizes: set[str] = set()  # The constants that are computed from shapes.
        self.limit = 0.0

    def outputs(self, given: Mapping[str, Any]) -> list[Any]:
        def own(call: Call) -> list[Any] | None:
            operator = self._rolled.operators.get(call.node.output[0])
            return operator(self._tracer, call, self._results) if operator else None

        nodes = self._rolled.nodes
        shown = tracked("importing", nodes, "nodes") if len(nodes) > _MANY_NODES else nodes
        return self._run(self._graph, given, own, shown)

    def _run(
        self,
        graph: Any,
        given: Mapping[str, Any],
        own: Callable[[Call], Any] = lambda call: None,
        nodes: Iterable[Any] | None = None,
    ) -> list[Any]:
        """Return the graph's outputs. `own` may give a node's, in place of the usual."""
        weights = {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}
        values = collections.ChainMap(weights, given)  # type: ignore[arg-type]
        for node in graph.node if nodes is None else nodes:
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
            self._note_sizes(call, results)
            self.progress += 1
        return [values[each.name] for each in graph.output]

    def _note_sizes(self, call: Call, results: list[Any]) -> None:
        is_of_sizes = call.kind in SHAPES or not self._of_sizes.isdisjoint(call.node.input)
        if is_of_sizes and is_constant(results[0]):
            self._of_sizes.update(call.node.output)
            others = zip(call.node.input, call.inputs, strict=True)
            for value in (x for name, x in others if name not in self._of_sizes):
                is_limit = call.kind not in MOVES and isinstance(value, np.ndarray)
                if is_limit and value.size == 1 and abs(number := float(value.item())) < ENDLESS:
                    self.limit = max(self.limit, abs(number))

    def _results(self, call: Call, values: Mapping[str, Any] = {}) -> list[Any]:
        if any(isinstance(each, Setting) for each in call.inputs):
            return [_of_setting(call)]
        if call.kind == "If":
            return self._run(call.get("then_branch" if call.constant(0) else "else_branch"), values)
        if call.kind == "Loop":
            body = call.get("body")
            return loops.loop(
                self._tracer,
                call,
                lambda x, own: self._run(body, {**values, **x}, own),
            )
        if all(each is None or is_constant(each) for each in call.inputs):
            return call.fold()
        if moves(call):
            return moved(self._tracer, call)
        if any(isinstance(each, View) and not each.addresses.size for each in call.inputs):
            raise UnsupportedError("its input is empty")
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
