"""What can be refused from a file's operators and types alone, before anything is traced."""

import collections
from collections.abc import Container, Iterator
from typing import Any

from keras_ttrnn.models.importing.files import bodies, graphs, label, onnx
from keras_ttrnn.models.importing.moving import SHAPES
from keras_ttrnn.models.importing.recurrent import OWN_LENGTHS
from keras_ttrnn.models.importing.walk import KNOWN

_MOST_LISTED = 5  # Nodes of one operator.
_DIVIDING = ("Div", "ReduceMean", "ReduceL2")
_ROUNDS = "it rounds to whole numbers, which no layer does. Compute that part outside the model"


def check_operators(model: Any, fixed: Container[str]) -> None:
    """Refuse what touches the inputs' numbers and has no layer. Any other node is folded."""
    weights = {each.name for each in model.graph.initializer}
    varying = {x.name for x in model.graph.input if x.name not in weights and x.name not in fixed}
    nodes = list(_varying_nodes(model.graph, varying))
    for node in nodes:
        if node.op_type in ("LSTM", "GRU", "RNN") and not varying.isdisjoint(node.input[4:5]):
            raise ValueError(f"at node {label(node)} ({node.op_type}), {OWN_LENGTHS}")
    unknown = collections.defaultdict(list)
    for node in nodes:
        if node.domain not in ("", "ai.onnx") or node.op_type not in KNOWN:
            unknown[f"{node.domain}.{node.op_type}".lstrip(".")].append(label(node))
    lines = [
        f"\n  {repr(kind)[1:-1]}: {', '.join(labels[:_MOST_LISTED])}"
        + (f" and {len(labels) - _MOST_LISTED} more" if labels[_MOST_LISTED:] else "")
        for kind, labels in unknown.items()
    ]
    if lines:
        raise ValueError(f"these operators have no layer, at these nodes:{''.join(lines)}")
    if node := _rounding(model, nodes):
        raise ValueError(f"at node {label(node)} ({node.op_type}), {_ROUNDS}")


def _varying_nodes(graph: Any, varying: set[str]) -> Iterator[Any]:
    """Yield the nodes that cannot be folded, and add their outputs to `varying`."""
    for node in graph.node:
        for body in bodies(node):
            varying.update(each.name for each in body.input[2:])
            yield from _varying_nodes(body, varying)
        if node.domain not in ("", "ai.onnx") or bodies(node) or not varying.isdisjoint(node.input):
            varying.update(() if node.op_type in SHAPES else filter(None, node.output))
            yield node


def _rounding(model: Any, nodes: list[Any]) -> Any:
    """Return a node whose rounding would be lost, since in Keras every number stays a float.

    Floats may be cast to integers that only pick rows of a table, as Keras's ids are.
    """
    if not any(node.op_type in ("Cast", "CastLike", *_DIVIDING) for node in nodes):
        return None
    kinds = _kinds(model)
    rounded: dict[str, Any] = {}  # For each tensor of integers, the node that rounded it.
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


def _kinds(model: Any) -> dict[str, str]:
    """Return "f", "i" or "b" for each tensor whose type can be inferred."""
    typed = onnx.shape_inference.infer_shapes(model).graph
    values = (
        x for graph in graphs(typed) for x in (*graph.input, *graph.value_info, *graph.output)
    )
    types = {x.name: x.type.tensor_type.elem_type for x in values}
    return {
        name: onnx.helper.tensor_dtype_to_np_dtype(each).kind.replace("u", "i")
        for name, each in types.items()
        if each
    }
