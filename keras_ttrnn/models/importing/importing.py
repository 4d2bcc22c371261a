"""`import_onnx`: run the file's graph on views and constants, and so make the layers.

That is tried under each guess at the file's batch axis, until a model passes the check.
"""

import collections
import os
import warnings
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.internals import source_inputs
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.carrying import functional, lone_or_all, named_outputs
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.models.importing import checking, embedded, files, layouts, recurrent
from keras_ttrnn.models.importing.files import SHAPES, FixableError, NodeCall, is_constant
from keras_ttrnn.models.importing.operators import ENDLESS, MOVES, OPERATORS, computed, moved, moves
from keras_ttrnn.models.importing.rolling import ROLLED, rolled
from keras_ttrnn.models.importing.views import Tracer, View
from keras_ttrnn.models.loading import refuse_pytorch, remember_original
from keras_ttrnn.progress import tracked
from keras_ttrnn.targets.onnx.runtime import OnnxFunction, OnnxPort, Session, Signature, first_line

_RECURRENT = ("LSTM", "GRU", "RNN")
_KNOWN = {*OPERATORS, *_RECURRENT, *MOVES, "If", "Loop"}
_DIVIDING = ("Div", "ReduceMean", "ReduceL2")
_ROUNDS = "it rounds to whole numbers, which no layer does. Compute that part outside the model"

_MANY_NODES = 500  # These get a progress bar.
_MOST_LISTED = 5  # Nodes of one operator, in an error.


def import_onnx(
    path: str | os.PathLike[str], fixed: Mapping[str, float] | None = None
) -> keras.Model:
    """Read an ONNX file as an uncompiled, functional Keras model. It needs the extra `onnx`.

    The model is checked against ONNX Runtime. It has the file's names: several inputs or outputs
    are dicts. Each has the batch as its first axis, and any free length as its second.
    `export_onnx` restores the file's own order.

    Args:
        fixed: By name, the size of a free axis, or the value of an input that is a single number,
            such as `{"sr": 16000}`. The error says when one is needed.

    Raises:
        ValueError: If the file is damaged, is over 1 GiB, or does what no layer can.
    """
    refuse_pytorch(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Layer .* was passed an input with a mask")
            proto, fixed = files.read(Path(path)), dict(fixed or {})
            model = embedded.model_in(proto, fixed)
            return _traced(proto, files.stored_fixed(proto) | fixed) if model is None else model
    except (ValueError, TypeError, OSError) as error:
        message = f"Cannot import {os.fspath(path)!r}: {error}"
        raise ValueError(message if "\n" in message else f"{message.rstrip('.')}.") from None


def _traced(proto: onnx.ModelProto, fixed: Mapping[str, float]) -> keras.Model:
    _check_operators(proto, fixed)
    session, failures = Session(proto, files.MAX_SECONDS), []
    for runs in layouts.guesses(proto.graph, fixed, session):
        layout, walk = runs[0], _NodeWalk(proto, runs[0])
        try:
            model, outputs = walk.model()
            signature, names = Signature(layout.ports, outputs), list(named_outputs(model))
            original = OnnxFunction(session, signature, names, layout.batch, layout.zeros())
            fewest = min((x.shape[1] for x in walk.tracer.blocks if x.is_free), default=1)
            runs += layouts.extremes(runs, fewest, walk.limit, session)
            checking.check(model, original, runs, walk.tracer)
            remember_original(model, original)
            return model
        except ValueError as error:
            hint = "" if isinstance(error, FixableError) else layout.hint
            failures.append((walk.progress, f"{error}{hint}"))
    _, message = max(failures, key=lambda failure: failure[0])  # The guess that got furthest.
    raise ValueError(message)


class UnknownSetting(NamedTuple):
    """An input that is one number for all examples, and whose value the user did not give."""

    name: str


class _NodeWalk:
    """One trace of a model, at the sizes of one layout.

    Attributes:
        progress: The number of nodes that it has run.
        limit: The largest number that the file has combined or compared with a size.
    """

    def __init__(self, model: onnx.ModelProto, layout: layouts.Layout) -> None:
        self.tracer, self.progress, self.limit = Tracer(layout.batch), 0, 0.0
        self._graph, self._opset, self._layout = model.graph, files.opset(model), layout
        self._nodes, self._rolled = rolled(model, layout)
        nodes = files.all_nodes(self._nodes)
        self._readers = collections.Counter(
            name for node in nodes if node.op_type not in SHAPES for name in node.input if name
        )
        self._readers.update(y.name for graph in files.graphs(model.graph) for y in graph.output)
        self._read = {*self._readers, *(name for node in nodes for name in node.input if name)}
        self._of_sizes: set[str] = set()  # The constants that are computed from shapes.

    def model(self) -> tuple[keras.Model, list[OnnxPort]]:
        """Return the model, and the ports of its outputs."""
        t, graph, nodes, given = self.tracer, self._graph, self._nodes, self._layout.ports
        name, *others = (t.free_name(each.name) for each in graph.output)
        shown = tracked("importing", nodes, "nodes") if len(nodes) > _MANY_NODES else nodes
        results = self._run(graph, {port.name: self._input(port) for port in given}, nodes=shown)
        description = DataDescription({}, name=name)
        ends = [description, *(keras.layers.Identity(name=each) for each in others)]
        outputs, ports = {}, []
        for each, result, end in zip(graph.output, results, ends, strict=True):
            y, axes = t.output(each.name, result)
            outputs[each.name] = end(y)
            ports.append(replace(layouts.declared(each), axes=axes))
        used = set(map(id, source_inputs(outputs)))
        inputs = {name: x for name, x in t.inputs.items() if id(x) in used}
        taken = [x if x.name in inputs else replace(x, axes=None) for x in given]
        description.add(signature=asdict(Signature(taken, ports)), depth=len(t.blocks))
        return functional(lone_or_all(inputs), lone_or_all(outputs), name="imported"), ports

    def _input(self, port: OnnxPort) -> object:
        if shape := self._layout.shapes.get(port.name):
            return self.tracer.input(port, shape, port.name in self._layout.free)
        if port.value is None:
            return UnknownSetting(port.name)
        return np.full([1] * len(port.shape), port.value, port.dtype)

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
                    value = replace(value, is_sole=False)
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
        if call.node.domain == ROLLED:
            return self._rolled[call.node.output[0]](self.tracer, call, self._results)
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
    return f"at node {_label(node)} ({node.op_type}), {reason}"


def _label(node: onnx.NodeProto) -> str:
    return repr(node.name or next(iter(node.output), ""))


def _check_operators(model: onnx.ModelProto, fixed: Container[str]) -> None:
    """Before any walk, refuse the nodes that read the inputs' numbers and have no layer."""
    given = [x.name for x in files.inputs(model.graph) if x.name not in fixed]
    carried = [x.name for body in files.graphs(model.graph)[1:] for x in body.input[2:]]
    nodes, unknown = files.all_nodes(model.graph.node), collections.defaultdict(list)
    varying = files.computed_from(given + carried, nodes)
    for node in nodes:
        if node.op_type in _RECURRENT and not varying.isdisjoint(node.input[4:5]):
            raise ValueError(_at(node, recurrent.OWN_LENGTHS))
        is_unknown = node.op_type not in _KNOWN and not varying.isdisjoint(node.output)
        if is_unknown or node.domain not in ("", "ai.onnx"):
            unknown[f"{node.domain}.{node.op_type}".lstrip(".")].append(_label(node))
    lines = [
        f"\n  {repr(kind)[1:-1]}: {', '.join(labels[:_MOST_LISTED])}"
        + (f" and {len(labels) - _MOST_LISTED} more" if labels[_MOST_LISTED:] else "")
        for kind, labels in unknown.items()
    ]
    if lines:
        raise ValueError(f"these operators have no layer, at these nodes:{''.join(lines)}")
    if any(node.op_type in ("Cast", "CastLike", *_DIVIDING) for node in nodes):
        _check_rounding(model, [x for x in nodes if varying & {*x.output} and not files.bodies(x)])


def _check_rounding(model: onnx.ModelProto, nodes: list[onnx.NodeProto]) -> None:
    """Refuse a node whose rounding would be lost, since in Keras every number stays a float.

    Floats may be cast to integers that only pick rows of a table, as Keras's ids are.
    """
    typed = files.graphs(onnx.shape_inference.infer_shapes(model).graph)
    kinds = {  # "f", "i" or "b", for each tensor whose type can be inferred.
        x.name: onnx.helper.tensor_dtype_to_np_dtype(kind).kind.replace("u", "i")
        for graph in typed
        for x in (*graph.input, *graph.value_info, *graph.output)
        if (kind := x.type.tensor_type.elem_type)
    }
    whole = [node for node in nodes if kinds.get(node.output[0]) == "i"]
    as_numbers = {node.input[0] for node in nodes if kinds.get(node.output[0]) == "f"}
    as_numbers.update(y.name for y in model.graph.output)
    for node in whole:
        rounded = files.computed_from(node.output, whole) if kinds.get(node.input[0]) == "f" else ()
        if node.op_type in _DIVIDING or not as_numbers.isdisjoint(rounded):
            raise ValueError(_at(node, _ROUNDS))
