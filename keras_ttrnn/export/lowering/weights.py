"""Products with a layer's kernels. A train follows a plan, so its cores stay cores."""

import contextvars
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.backend.ops import as_array, ops
from keras_ttrnn.engine.lowering import gates_of, padded
from keras_ttrnn.graph.nodes import (
    Constant,
    Lookup,
    Matrix,
    Node,
    Product,
    UnsupportedError,
)
from keras_ttrnn.layers.kernel import read_trains
from keras_ttrnn.tt.layouts import KernelShape
from keras_ttrnn.tt.planner import in_vectors, lone_row_plan

Kernel = Callable[[Node], list[Node]]  # From a vector to its product with each gate's matrix.

STEP_COST = contextvars.ContextVar("STEP_COST", default=in_vectors)  # What plans minimise.


def array(weight: Any, default: float = 0) -> Any:
    """Return a weight in float64, or `default` for one that the layer does without."""
    if weight is None:
        return np.float64(default)
    return np.asarray(as_array(ops.convert_to_tensor(weight)), np.float64)


def with_bias(gates: list[Node], bias: Any) -> list[Node]:
    if bias is None:
        return gates
    rows = np.reshape(bias, (len(gates), -1))
    return [gate + Constant(row, "bias") for gate, row in zip(gates, rows, strict=True)]


def input_kernel(layer: Any, gates: int = 1) -> Kernel:
    """Return the `kernel` of a TT layer or cell, or of one of Keras's."""
    if hasattr(layer, "kernel_cores"):
        shape = layer.kernel_shape
        return _trains(shape, read_trains(shape, layer.kernel_cores, "float32"), "kernel")
    return _dense(layer, layer.kernel, gates, "kernel")


def recurrent_kernel(cell: Any, gates: int) -> Kernel:
    if hasattr(cell, "kernel_cores"):
        return _trains(cell.recurrent_shape, cell.recurrent_trains("float32"), "recurrent")
    return _dense(cell, cell.recurrent_kernel, gates, "recurrent")


def embedded(layer: Any, ids: Node) -> Node:
    """Each digit of the id picks a slice of a core, and the row is the product of the slices."""
    if not hasattr(layer, "embeddings_cores"):
        _refuse_quantized(layer)
        return Lookup(ids, Matrix(array(layer.embeddings), "table", 0), layer.input_dim)
    (cores,) = read_trains(layer.kernel_shape, layer.embeddings_cores, "float32")
    factors = layer.kernel_shape.train.input_factors
    row: Node | None = None
    for index, core in enumerate(map(array, cores)):
        left, count = core.shape[:2]
        picked: Node = Matrix(core.reshape(left, -1), "table", 1)
        if count > 1 or row is None:
            slices = Matrix(core.swapaxes(0, 1).reshape(count, -1), "table", 0)
            picked = Lookup(ids, slices, layer.input_dim, math.prod(factors[index + 1 :]))
        row = picked if row is None else Product(row, picked, before=row.size // left)
    assert row
    return row.part(0, layer.output_dim)


def _dense(layer: Any, weight: Any, gates: int, role: str) -> Kernel:
    _refuse_quantized(layer)
    values = array(weight)
    matrix = Matrix(values.reshape(-1, values.shape[-1]), role, 1)
    units = values.shape[-1] // gates

    def multiply(x: Node) -> list[Node]:
        product = Product(x, matrix)
        return [product.part(gate * units, units) for gate in range(gates)]

    return multiply


def _trains(shape: KernelShape, trains: Sequence[Sequence[Tensor]], role: str) -> Kernel:
    plan = lone_row_plan(shape.train, STEP_COST.get())

    def matrices(cores: Sequence[Tensor]) -> list[Matrix]:
        made = []
        for step in plan.steps:
            core = array(cores[step.cores.start]).transpose(step.core_order)
            core = core.reshape(step.contracted, step.produced)
            made.append(Matrix(core, role, 1) if step.after == 1 else Matrix(core.T, role, 0))
        return made

    held = list(map(matrices, trains))

    def multiply(x: Node) -> list[Node]:
        gates, x = [], padded(x, plan)
        for train in held:
            product = x
            for step, matrix in zip(plan.steps, train, strict=True):
                product = Product(product, matrix, step.before, step.after)
            gates += gates_of(shape, product)
        return gates

    return multiply


def _refuse_quantized(layer: Any) -> None:
    if getattr(layer, "quantization_mode", None):
        raise UnsupportedError("Keras has quantized it. Export the model from before that")
