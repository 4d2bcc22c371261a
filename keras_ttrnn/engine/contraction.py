"""Run a plan on tensors."""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.backend.ops import ops
from keras_ttrnn.engine import products
from keras_ttrnn.graph.recurrence import Recurrence, Weights, multiply
from keras_ttrnn.tt.layouts import KernelShape
from keras_ttrnn.tt.plan import Plan, Step

_product = contextvars.ContextVar[products.Product]("product", default=products.einsum)


@contextlib.contextmanager
def multiplying_with(product: products.Product) -> Iterator[None]:
    token = _product.set(product)
    try:
        yield
    finally:
        _product.reset(token)


def for_converter() -> contextlib.AbstractContextManager[None]:
    """Make layers trace for a converter: no XLA, no einsum, and no product of two cores."""
    return multiplying_with(products.by_rows)


def is_for_converter() -> bool:
    return _product.get() is products.by_rows


def step_matrices(plan: Plan, cores: Sequence[Tensor]) -> list[Tensor]:
    """Return the matrix of each step. They do not depend on the data."""
    matrices = []
    for step in plan.steps:
        group = functools.reduce(_merge, cores[step.cores.start : step.cores.stop])
        matrix = ops.reshape(
            ops.transpose(group, step.core_order), (step.contracted, step.produced)
        )
        matrices.append(matrix if step.summed_axes[1] == 0 else ops.transpose(matrix))
    return matrices


class Cores(NamedTuple):
    """A cell's weights as it stores them. Each kernel has the cores of each of its trains."""

    kernel: list[list[Tensor]]
    recurrent_kernel: list[list[Tensor]]
    bias: Tensor | None
    activation: list[Tensor]

    def flat(self) -> list[Tensor]:
        bias = [] if self.bias is None else [self.bias]
        return list(itertools.chain(*self.kernel, *self.recurrent_kernel, bias, self.activation))

    @property
    def biases(self) -> int:
        """A bias with two axes has a row for each kernel."""
        return 0 if self.bias is None else len(self.bias.shape)


def multiplied_out(shape: KernelShape, trains: Sequence[Sequence[Tensor]]) -> Tensor:
    """Return the kernel as the Keras twin holds it."""
    sizes = shape.train.rows, shape.train.columns
    matrices = [ops.reshape(functools.reduce(_merge, cores), sizes) for cores in trains]
    if shape.trains == 1 and sizes == (shape.inputs, shape.gates * shape.units):
        return matrices[0]
    gates = [gate for matrix in matrices for gate in OnTensors().split(shape, matrix)]
    return ops.concatenate(gates, 1)[: shape.inputs]


def input_product(recurrence: Recurrence, cores: Cores, sequences: Tensor) -> Tensor:
    """Multiply every step by the input kernel at once."""
    shape, plan = recurrence.kernel, recurrence.plan
    trains = [step_matrices(plan, train) for train in cores.kernel]
    gates = multiply(OnTensors(), shape, plan, trains, ops.reshape(sequences, (-1, shape.inputs)))
    axes = *ops.shape(sequences)[:2], shape.gates * shape.units
    return ops.reshape(ops.concatenate(gates, 1), axes)


def prepared(recurrence: Recurrence, cores: Cores) -> Weights:
    """Do the work on the cores that is the same at every step."""
    kernel = [step_matrices(recurrence.plan, train) for train in cores.kernel]
    plan = recurrence.recurrent_plan
    recurrent = [step_matrices(plan, train) for train in cores.recurrent_kernel]
    if recurrence.is_joined:
        for u, w in zip(recurrent, kernel, strict=True):
            u[-1] = ops.concatenate([u[-1], w.pop()], plan.steps[-1].summed_axes[1])
    gates, biases = recurrence.kernel.gates, []
    if cores.bias is not None:
        each = ops.unstack(ops.reshape(cores.bias, (cores.biases * gates, -1)))
        biases = [each[first : first + gates] for first in range(0, len(each), gates)]
    return Weights(kernel, recurrent, biases, cores.activation)


@dataclass(frozen=True)
class OnTensors:
    """The `Arithmetic` of the back end. A value is `(batch, width)`, and a mask `(batch, 1)`.

    Attributes:
        settle: An identity, for the transposed values around a joined product.
    """

    settle: Callable[[Tensor], Tensor] = lambda values: values

    where = staticmethod(ops.where)

    def final_operand(self, plan: Plan, matrices: Sequence[Tensor], data: Tensor, /) -> Tensor:
        rows, tail = plan.shape.rows, plan.tails[0]
        if data.shape[1] < rows:
            data = ops.pad(data, [(0, 0), (0, rows - data.shape[1])])
        data = swap(ops.reshape(data, (-1, rows // tail, tail)))  # (other factors, batch, last one)
        for step, matrix in zip(plan.steps[:-1], matrices, strict=False):
            data = _apply(plan, step, matrix, _operand(plan, step, data))
        return _operand(plan, plan.steps[-1], data)

    def finish(self, plan: Plan, matrix: Tensor, *operands: Tensor) -> Tensor:
        step, columns, tail = plan.steps[-1], plan.shape.columns, plan.tails[1]
        is_joined, is_transposed = len(operands) > 1, len(plan.steps) > 1
        settle = self.settle if is_joined and is_transposed else lambda values: values
        parts = list(map(settle, operands))
        operand = ops.concatenate(parts, step.summed_axes[0]) if is_joined else parts[0]
        folded = ops.reshape(_apply(plan, step, matrix, operand), (columns // tail, -1, tail))
        return settle(ops.reshape(swap(folded), (-1, columns)))

    def split(self, shape: KernelShape, product: Tensor) -> list[Tensor]:
        sizes, is_gate = zip(*shape.column_pieces, strict=True)
        starts = list(itertools.accumulate(sizes[:-1]))
        pieces = ops.split(product, starts, axis=1) if starts else [product]
        return list(itertools.compress(pieces, is_gate))


def _merge(left: Tensor, right: Tensor) -> Tensor:
    bond, i, o, _ = left.shape
    _, j, p, next_bond = right.shape
    return ops.reshape(
        ops.einsum("aiob,bjpc->aijopc", left, right), (bond, i * j, o * p, next_bond)
    )


def swap(data: Tensor) -> Tensor:
    """Exchange the first two of three axes."""
    return ops.transpose(data, (1, 0, 2))


def _operand(plan: Plan, step: Step, data: Tensor) -> Tensor:
    if not step.is_last:
        return ops.reshape(data, (step.before, step.contracted, -1))
    tail = plan.tails[0]
    data = ops.reshape(
        data, (step.before, step.contracted // tail, -1, tail)
    )  # (a, bond, batch, i)
    return ops.reshape(ops.transpose(data, (0, 2, 1, 3)), (step.before, -1, step.contracted))


def _apply(plan: Plan, step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
    product = _product.get()(step, matrix, operand)
    if not step.is_last:
        return product
    tail = plan.tails[1]
    product = ops.reshape(product, (-1, step.before, step.produced // tail, tail))
    return ops.transpose(product, (1, 2, 0, 3))  # (a, bond, batch, o)
