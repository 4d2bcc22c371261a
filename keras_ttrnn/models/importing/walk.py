"""Run the file's graph on views and constants, and so make the layers."""

import collections
import dataclasses
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import onnx

from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing import files, recurrent
from keras_ttrnn.models.importing.convolutions import convolution, pooling
from keras_ttrnn.models.importing.files import (
    SHAPES,
    FixableError,
    NodeCall,
    bodies,
    graphs,
    is_constant,
    label,
)
from keras_ttrnn.models.importing.layouts import Layout
from keras_ttrnn.models.importing.operators import ENDLESS, MOVES, OPERATORS, computed, moved, moves
from keras_ttrnn.models.importing.rolling import rolled
from keras_ttrnn.models.importing.views import Tracer, View
from keras_ttrnn.progress import tracked
from keras_ttrnn.targets.onnx.runtime import first_line

_RECURRENT = ("LSTM", "GRU", "RNN")
_WINDOWS = {"Conv": convolution, "MaxPool": pooling, "AveragePool": pooling}
_KNOWN = {*OPERATORS, *_WINDOWS, *_RECURRENT, *MOVES, *SHAPES, "If", "Loop"}
_DIVIDING = ("Div", "ReduceMean", "ReduceL2")
_ROUNDS = "it rounds to whole numbers, which no layer does. Compute that part outside the model"

_MANY_NODES = 500  # These get a progress bar.
_MOST_LISTED = 5  # Nodes of one operator, in an error.


class UnknownSetting(NamedTuple):
    """An input that is one number for all examples, and whose value the user did not give."""

    name: str


class Walk:
    """One trace of a model, at the sizes of one layout.

    Attributes:
        progress: The number of nodes that it has run.
        limit: The largest number that the file has combined or compared with a size.
    """

    def __init__(self, model: onnx.ModelProto, layout: Layout) -> None:
        self.tracer, self.progress, self.limit = Tracer(layout.batch), 0, 0.0
        self._graph, self._opset = model.graph, files.opset(model)
        self._nodes, self._rolled = rolled(model, layout)
        inner = [x for node in self._nodes for body in bodies(node) for x in graphs(body)]
        nodes = [*self._nodes, *(node for graph in inner for node in graph.node)]
        self._readers = collections.Counter(
            name for node in nodes if node.op_type not in SHAPES for name in node.input if name
        )
        self._readers.update(y.name for graph in (model.graph, *inner) for y in graph.output)
        self._read = {*self._readers, *(name for node in nodes for name in node.input if name)}
        self._of_sizes: set[str] = set()  # The constants that are computed from shapes.

    def outputs(self, given: Mapping[str, object]) -> list[object]:
        def run_rolled(call: NodeCall) -> Sequence[object] | None:
            operator = self._rolled.get(call.node.output[0])
            return operator(self.tracer, call, self._results) if operator else None

        nodes = self._nodes
        shown = tracked("importing", nodes, "nodes") if len(nodes) > _MANY_NODES else nodes
        return self._run(self._graph, given, run_rolled, shown)

    def _run(
        self,
        graph: onnx.GraphProto,
        given: Mapping[str, object],
        override: recurrent.Override = lambda call: None,
        nodes: Iterable[onnx.NodeProto] | None = None,
    ) -> list[object]:
        values = collections.ChainMap[str, object](files.weights(graph), given)  # type: ignore[arg-type]
        for node in graph.node if nodes is None else nodes:
            inputs = [values[name] if name else None for name in node.input]
            call = NodeCall(node, inputs, self._opset, self._read)
            try:
                results = override(call) or self._results(call, values)
            except UnsupportedError as error:
                raise type(error)(_at(node, str(error))) from None
            except (ValueError, LookupError, TypeError) as error:  # Keras's or NumPy's.
                raise UnsupportedError(_at(node, first_line(error))) from None
            for name, value in zip(node.output, results, strict=False):
                if isinstance(value, View) and self._readers[name] > 1:
                    value = dataclasses.replace(value, is_sole=False)
                values[name] = value
            self._note_limits(call, results)
            self.progress += 1
        return [values[each.name] for each in graph.output]

    def _note_limits(self, call: NodeCall, results: Sequence[object]) -> None:
        is_of_sizes = call.kind in SHAPES or not self._of_sizes.isdisjoint(call.node.input)
        if is_of_sizes and is_constant(results[0]):
            self._of_sizes.update(call.node.output)
            others = zip(call.node.input, call.inputs, strict=True)
            for value in (x for name, x in others if name not in self._of_sizes):
                is_limit = call.kind not in MOVES and isinstance(value, np.ndarray)
                if is_limit and value.size == 1 and abs(number := float(value.item())) < ENDLESS:
                    self.limit = max(self.limit, abs(number))

    def _results(self, call: NodeCall, values: Mapping[str, object] = {}) -> Sequence[object]:
        if any(isinstance(each, UnknownSetting) for each in call.inputs):
            return [_of_setting(call)]
        if call.kind == "If":
            return self._run(call.get("then_branch" if call.constant(0) else "else_branch"), values)
        if call.kind == "Loop":
            body = call.get("body")
            return recurrent.loop(
                self.tracer, call, lambda x, override: self._run(body, {**values, **x}, override)
            )
        if all(each is None or is_constant(each) for each in call.inputs):
            return call.fold()
        if moves(call):
            return moved(self.tracer, call)
        if any(isinstance(each, View) and not each.addresses.size for each in call.inputs):
            raise UnsupportedError("its input is empty")
        if call.kind == "Gather" and is_constant(call.inputs[0]):
            if call.get("axis", 0) != 0:
                raise UnsupportedError("it picks other things than the rows of a table")
            return [self.tracer.look_up(call.inputs[0], call.inputs[1].addresses)]
        if call.kind in _RECURRENT:
            return recurrent.recurrent(self.tracer, call)
        if call.kind in _WINDOWS:
            return [_WINDOWS[call.kind](self.tracer, call)]
        if call.kind not in OPERATORS:
            raise UnsupportedError("the inputs decide which numbers it takes")
        return [computed(call)]


def _of_setting(call: NodeCall) -> object:
    """A file may multiply a setting by zero, only so that its exporter keeps the input."""
    setting, *others = sorted(call.inputs, key=lambda each: not isinstance(each, UnknownSetting))
    if call.kind in ("Cast", "Identity"):
        return setting
    if call.kind == "Mul" and is_constant(others[0]) and not np.any(others[0]):
        return others[0]
    raise FixableError(
        f"the value of the input {setting.name!r} matters. Give it with `fixed`, or with --fix"
    )


def _at(node: onnx.NodeProto, reason: str) -> str:
    return f"at node {label(node)} ({node.op_type}), {reason}"


def check_operators(model: onnx.ModelProto, fixed: Container[str]) -> None:
    """Before any walk, refuse the nodes that read the inputs' numbers and have no layer."""
    varying = {x.name for x in files.inputs(model.graph) if x.name not in fixed}
    nodes = list(_varying_nodes(model.graph, varying))
    unknown = collections.defaultdict(list)
    for node in nodes:
        if node.op_type in _RECURRENT and not varying.isdisjoint(node.input[4:5]):
            raise ValueError(_at(node, recurrent.OWN_LENGTHS))
        if node.domain not in ("", "ai.onnx") or node.op_type not in _KNOWN:
            unknown[f"{node.domain}.{node.op_type}".lstrip(".")].append(label(node))
    lines = [
        f"\n  {repr(kind)[1:-1]}: {', '.join(labels[:_MOST_LISTED])}"
        + (f" and {len(labels) - _MOST_LISTED} more" if labels[_MOST_LISTED:] else "")
        for kind, labels in unknown.items()
    ]
    if lines:
        raise ValueError(f"these operators have no layer, at these nodes:{''.join(lines)}")
    if rounding := _rounding(model, nodes):
        raise ValueError(_at(rounding, _ROUNDS))


def _varying_nodes(graph: onnx.GraphProto, varying: set[str]) -> Iterator[onnx.NodeProto]:
    """Yield the nodes that cannot be folded, and add their outputs to `varying`."""
    for node in graph.node:
        for body in bodies(node):
            varying.update(each.name for each in body.input[2:])
            yield from _varying_nodes(body, varying)
        if node.domain not in ("", "ai.onnx") or bodies(node) or not varying.isdisjoint(node.input):
            varying.update(() if node.op_type in SHAPES else filter(None, node.output))
            yield node


def _rounding(model: onnx.ModelProto, nodes: list[onnx.NodeProto]) -> onnx.NodeProto | None:
    """Return a node whose rounding would be lost, since in Keras every number stays a float.

    Floats may be cast to integers that only pick rows of a table, as Keras's ids are.
    """
    if not any(node.op_type in ("Cast", "CastLike", *_DIVIDING) for node in nodes):
        return None
    kinds = _kinds(model)
    rounded: dict[str, onnx.NodeProto] = {}  # The node that rounded each tensor of integers.
    for node in (each for each in nodes if each.op_type not in SHAPES and not bodies(each)):
        taken, made = kinds.get(node.input[0]), kinds.get(node.output[0])
        if made == "f" and node.input[0] in rounded:
            return rounded[node.input[0]]
        if made == "i" and node.op_type in _DIVIDING:
            return node
        causes = [node] if taken == "f" else [rounded[x] for x in node.input if x in rounded]
        if made == "i" and causes:
            rounded |= dict.fromkeys(node.output, causes[0])
    return next((rounded[y.name] for y in model.graph.output if y.name in rounded), None)


def _kinds(model: onnx.ModelProto) -> dict[str, str]:
    """Return "f", "i" or "b" for each tensor whose type can be inferred."""
    typed = graphs(onnx.shape_inference.infer_shapes(model).graph)
    values = (x for graph in typed for x in (*graph.input, *graph.value_info, *graph.output))
    return {
        x.name: onnx.helper.tensor_dtype_to_np_dtype(kind).kind.replace("u", "i")
        for x in values
        if (kind := x.type.tensor_type.elem_type)
    }
