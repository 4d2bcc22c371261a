"""Run a plan on tensors."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine import products
from keras_ttrnn.maths.graph.recurrence import Recurrence, Weights, multiply
from keras_ttrnn.maths.tt.plans import Plan, Step
from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape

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


class Cores(NamedTuple):
    """A cell's weights as it stores them.

    Each kernel has the cores of each of its trains. A core has the order of its four axes, and may
    have any shape.
    """

    kernel: list[list[Tensor]]
    recurrent_kernel: list[list[Tensor]]
    bias: list[Tensor]  # One, or none.
    activation: list[Tensor]

    def flat(self) -> list[Tensor]:
        return list(itertools.chain(*self.kernel, *self.recurrent_kernel, *self[2:]))

    @property
    def biases(self) -> int:
        """A bias with two axes has a row for each kernel."""
        return len(self.bias[0].shape) if self.bias else 0


def step_matrices(plan: Plan, cores: Sequence[Tensor]) -> list[Tensor]:
    """Return the matrix of each step. They do not depend on the data."""
    return _matrices(ops, plan, _groups(plan, cores))


def prepared(recurrence: Recurrence, cores: Cores) -> Weights:
    """Do the work on the cores that is the same at every step."""
    return arranged(recurrence, merged(recurrence, cores))


def merged(recurrence: Recurrence, cores: Cores) -> Cores:
    """Return one core for each step of the plans, in their order."""
    return cores._replace(
        kernel=[_groups(recurrence.plan, train) for train in cores.kernel],
        recurrent_kernel=[_groups(recurrence.recurrent_plan, x) for x in cores.recurrent_kernel],
    )


def arranged(recurrence: Recurrence, cores: Cores, library: Any = ops) -> Weights:
    """Make matrices of `merged` cores. This only moves numbers, with the library's functions."""
    kernel = [_matrices(library, recurrence.plan, train) for train in cores.kernel]
    plan, gates, biases = recurrence.recurrent_plan, recurrence.kernel.gates, []
    recurrent = [_matrices(library, plan, train) for train in cores.recurrent_kernel]
    if recurrence.is_joined:
        for u, w in zip(recurrent, kernel, strict=True):
            u[-1] = library.concatenate([u[-1], w.pop()], plan.steps[-1].summed_axes[1])
    for bias in cores.bias:
        each = library.unstack(library.reshape(bias, (cores.biases * gates, -1)))
        biases = [each[first : first + gates] for first in range(0, len(each), gates)]
    return Weights(kernel, recurrent, biases, cores.activation)


def multiplied_out(shape: KernelShape, trains: Sequence[Sequence[Tensor]]) -> Tensor:
    """Return the kernel as the Keras twin holds it."""
    train, sizes = shape.train, (shape.train.rows, shape.train.columns)
    matrices = [_merge(train, cores, range(train.cores)) for cores in trains]
    if train.cores > 1:  # cuDNN takes the transpose, which PyTorch then need not copy again.
        columns_first = (ops.transpose(matrix, (2, 3, 0, 1)) for matrix in matrices)
        matrices = [ops.transpose(ops.reshape(each, sizes[::-1])) for each in columns_first]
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


def _groups(plan: Plan, cores: Sequence[Tensor]) -> list[Tensor]:
    return [_merge(plan.shape, cores, step.cores) for step in plan.steps]


def _merge(shape: TTShape, cores: Sequence[Tensor], group: range) -> Tensor:
    """Multiply neighbouring cores out, from left to right."""
    product = cores[group.start]
    for index in group[1:]:
        bond, i, o, rank = shape.merged_shape(range(group.start, index))
        _, j, p, next_bond = shape.merged_shape(range(index, index + 1))
        pair = ops.reshape(product, (-1, rank)), ops.reshape(cores[index], (rank, -1))
        product = ops.reshape(ops.matmul(*pair), (bond * i, o, j, p * next_bond))
        product = ops.transpose(product, (0, 2, 1, 3))  # (bond, i, j, o, p, next bond)
    return product


def _matrices(library: Any, plan: Plan, groups: Sequence[Tensor]) -> list[Tensor]:
    matrices = []
    for step, group in zip(plan.steps, groups, strict=True):
        core = library.reshape(group, plan.shape.merged_shape(step.cores))
        matrix = library.reshape(library.transpose(core, step.core_order), (step.contracted, -1))
        matrices.append(matrix if step.summed_axes[1] == 0 else library.transpose(matrix))
    return matrices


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
