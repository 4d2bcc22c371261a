"""Find the functions that take several nodes in a graph, and a single operator in ONNX."""

import numpy as np

from keras_ttrnn.engine.activations import FORMS, leaky
from keras_ttrnn.graph import functions as f
from keras_ttrnn.graph.nodes import Constant, Input, Node

_X, _SLOPE = Input(1, None), Input(1, None)  # Each stands for any node.
_PATTERNS = [
    ("Softmax", FORMS["softmax"](_X)),
    ("LogSoftmax", FORMS["log_softmax"](_X)),
    ("Relu", FORMS["relu"](_X)),
    ("Elu", FORMS["elu"](_X)),
    ("PRelu", leaky(_X, _SLOPE)),
    ("PRelu", f.if_less(_X, 0, _X * _SLOPE, _X)),
]


def as_one_operator(node: Node) -> tuple[str, list[Node]] | None:
    """Return the operator and its inputs."""
    for kind, pattern in _PATTERNS:
        found: dict[Node, Node] = {}
        if _matches(pattern, node, found) and found[_X].size == node.size:
            slopes = [found[_SLOPE]] if _SLOPE in found else []
            if all(isinstance(each, Constant) for each in slopes):
                return kind, [found[_X], *slopes]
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
