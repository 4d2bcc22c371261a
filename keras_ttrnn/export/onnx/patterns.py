"""Find the functions that take several nodes in a graph, and a single operator in ONNX."""

import numpy as np

from keras_ttrnn.layers.engine.activations import FORMS, leaky
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.nodes import Constant, Input, Node

_X, _Y, _SLOPE = (Input(1, None) for _ in range(3))  # Each stands for any node.
_PATTERNS = [
    ("Softmax", FORMS["softmax"](_X)),
    ("LogSoftmax", FORMS["log_softmax"](_X)),
    ("Relu", FORMS["relu"](_X)),
    ("Max", f.maximum_of_all([_X, _Y])),  # ONNX Runtime's keeps a NaN in either.
    ("Elu", FORMS["elu"](_X)),
    ("PRelu", leaky(_X, _SLOPE)),
    ("PRelu", f.if_less(_X, 0, _X * _SLOPE, _X)),
]


def as_one_operator(node: Node) -> tuple[str, list[Node]] | None:
    """Return the operator and its inputs."""
    for kind, pattern in _PATTERNS:
        found: dict[Node, Node] = {}
        is_match = _matches(pattern, node, found) and found[_X].size == node.size
        if is_match and (_SLOPE not in found or isinstance(found[_SLOPE], Constant)):
            return kind, [found[each] for each in (_X, _Y, _SLOPE) if each in found]
    return None


def _matches(pattern: Node, node: Node, found: dict[Node, Node]) -> bool:
    if isinstance(pattern, Input):
        return found.setdefault(pattern, node) is node
    if isinstance(pattern, Constant):
        return isinstance(node, Constant) and np.array_equal(node.values, pattern.values)
    is_alike = type(node) is type(pattern) and vars(node)["function"] is vars(pattern)["function"]
    return is_alike and all(
        _matches(*pair, found) for pair in zip(pattern.args, node.args, strict=True)
    )
