"""Products with a layer's kernels. A train follows a plan, so its cores stay cores."""

import contextvars
import math
from typing import NamedTuple

import numpy as np

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.kernel import read_trains, with_four_axes
from keras_ttrnn.maths.graph.nodes import Lookup, Matrix, Node, Product, UnsupportedError
from keras_ttrnn.maths.graph.recurrence import OnNodes, multiply
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.maths.tt.plans import MAX_MERGED_SIZE, Plan, Step, in_vectors, lone_row_plan
from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape, lay_out
from keras_ttrnn.targets.onnx import nodes as fusing
from keras_ttrnn.targets.onnx.nodes import Core, Floats, MultipliedOut

STEP_COST = contextvars.ContextVar("STEP_COST", default=in_vectors)  # What plans minimise.


def array(weight: Tensor, default: float = 0) -> Array:
    """Return a weight in float64, or `default` for one that the layer does without."""
    if weight is None:
        return np.array(default, np.float64)
    return np.asarray(as_array(ops.convert_to_tensor(weight)), np.float64)


class PlannedKernel(NamedTuple):
    """A kernel's trains, whose cores have four axes. One of Keras's is a train of one core."""

    shape: KernelShape
    plan: Plan
    trains: list[list[Floats]]
    role: str

    @classmethod
    def of(cls, layer: keras.layers.Layer, gates: int = 1, role: str = "kernel") -> "PlannedKernel":
        """Read a layer's or a cell's "kernel", or its "recurrent" one."""
        shape, trains = _cores(layer, gates, role == "recurrent")
        cores = [_four_axes(shape, train) for train in trains]
        return cls(shape, lone_row_plan(shape.train, STEP_COST.get()), cores, role)

    def matrices(self) -> list[list[Matrix]]:
        """Return that of each step of each train. Products take both operands row by row."""

        def matrix(step: Step, cores: list[Floats]) -> Matrix:
            core, order, summed = cores[step.cores.start], step.core_order, 1 + step.sums_left
            if step.after == 1:
                return Core(core, order, step.contracted, self.role, 1)
            summed += step.sums_right
            return Core(core, (*order[summed:], *order[:summed]), step.produced, self.role, 0)

        return [[matrix(step, cores) for step in self.plan.steps] for cores in self.trains]

    def multiplied_out(self) -> MultipliedOut:
        return MultipliedOut(self.shape, self.trains)


def product(layer: keras.layers.Layer, x: Node) -> Node:
    """Multiply by a layer's kernel."""
    kernel = PlannedKernel.of(layer)
    if fusing.IS_ON.get() and fusing.is_faster_dense([(kernel.shape, kernel.plan)]):
        return Product(x, kernel.multiplied_out())
    y: Node = multiply(OnNodes(), kernel.shape, kernel.plan, kernel.matrices(), x)[0]
    return y


def embedded(layer: keras.layers.Layer, ids: Node) -> Node:
    """Each digit of the id picks a slice of a core, and the row is the product of the slices."""
    if not hasattr(layer, "embeddings_cores"):
        _refuse_quantized(layer)
        return Lookup(ids, Matrix(array(layer.embeddings), "table", 0), layer.input_dim)
    (train,) = read_trains(layer.kernel_shape, layer.embeddings_cores, "float32")
    cores = _four_axes(layer.kernel_shape, train)
    if fusing.IS_ON.get() and layer.input_dim * layer.output_dim <= MAX_MERGED_SIZE:
        return Lookup(ids, MultipliedOut(layer.kernel_shape, [cores]), layer.input_dim)
    factors = layer.kernel_shape.train.input_factors
    row: Node | None = None
    for index, core in enumerate(cores):
        left, count = core.shape[:2]
        picked: Node = Matrix(core.reshape(left, -1), "table", 1)
        if count > 1 or row is None:
            slices = Core(core, (1, 0, 2, 3), count, "table", 0)
            picked = Lookup(ids, slices, layer.input_dim, math.prod(factors[index + 1 :]))
        row = picked if row is None else Product(row, picked, before=row.size // left)
    assert row
    return row.part(0, layer.output_dim)


def _cores(
    layer: keras.layers.Layer, gates: int, is_recurrent: bool
) -> tuple[KernelShape, list[list[Tensor]]]:
    if hasattr(layer, "kernel_cores"):
        if is_recurrent:
            return layer.recurrent_shape, layer.recurrent_trains("float32")
        return layer.kernel_shape, read_trains(layer.kernel_shape, layer.kernel_cores, "float32")
    _refuse_quantized(layer)
    matrix = layer.recurrent_kernel if is_recurrent else layer.kernel
    rows, columns = math.prod(matrix.shape[:-1]), matrix.shape[-1]
    train = TTShape((rows,), (columns,), ())
    shape = lay_out("merged", train, inputs=rows, units=columns // gates, gates=gates)
    return shape, read_trains(shape, [matrix], "float32")


def _four_axes(shape: KernelShape, cores: list[Tensor]) -> list[Floats]:
    return [core.astype(np.float32) for core in with_four_axes(shape, cores)]


def _refuse_quantized(layer: keras.layers.Layer) -> None:
    if getattr(layer, "quantization_mode", None):
        raise UnsupportedError("Keras has quantized it. Export the model from before that")
