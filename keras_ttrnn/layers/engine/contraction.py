"""Run plans and loops in the back end's own operations: the *einsum path*."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, framework
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.maths.graph.recurrence import Cores, Recurrence, Weights, as_matrices, multiply
from keras_ttrnn.maths.tt.plans import Plan, Step
from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape

# The final states, and a list that holds the outputs of all steps if they are wanted.
ScanResult = tuple[list[Tensor], list[Tensor]]


class ScanInputs(NamedTuple):
    """The data that every engine's loop takes."""

    inputs: Tensor  # (batch, steps, width)
    states: list[Tensor]  # Each is (batch, units).
    mask: Tensor | None = None  # (batch, steps, 1), false where a step leaves the states alone.
    state_dropout: Tensor | None = None  # (batch, units), for the state that enters a product.


def portable_scan(
    recurrence: Recurrence, weights: Weights, data: ScanInputs, return_sequences: bool = False
) -> ScanResult:
    """Run the loop as one scan, which any back end can differentiate, to any order."""

    def step(states: list[Tensor], at: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        x, *mask = at
        states = recurrence.advance(OnTensors(), weights, x, states, data.state_dropout, *mask)
        return states, states[0]

    by_step = [swap(each) for each in (data.inputs, data.mask) if each is not None]
    # Computing a step again is twice as fast as storing its gates for the gradient.
    body = framework.checkpoint(step, prevent_cse=False) if BACKEND == "jax" else step
    with multiplying_with(batch_first):
        final, outputs = ops.scan(body, list(data.states), by_step)
    return final, [swap(outputs)] if return_sequences else []


if BACKEND == "jax":  # Otherwise each call outside `fit` and `predict` compiles the loop again.
    portable_scan = framework.jit(portable_scan, static_argnames=("recurrence", "return_sequences"))

# Three ways to compute one step of a plan. They differ in speed, and in where they can run.
Multiplier = Callable[[Step, Tensor, Tensor], Tensor]


def einsum(step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
    if step.is_last and matrix.shape[0] == 1:
        # XLA would fuse an outer product into the gates' arithmetic, and not vectorize that.
        operand = ops.pad(operand, [(0, 0), (0, 0), (0, 1)])
        matrix = ops.pad(matrix, [(0, 1), (0, 0)])
    return ops.einsum(step.equation, *((operand, matrix) if step.is_last else (matrix, operand)))


def batch_first(step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
    """Put the batch axis first in each product. On JAX, that saves a third of the time."""
    if not step.is_last:
        operand = ops.reshape(operand, (*operand.shape[:2], -1, step.after))
        product = ops.transpose(ops.einsum("oi,aibk->baok", matrix, operand), (1, 2, 0, 3))
        return ops.reshape(product, (step.before, step.produced, -1))
    rows = ops.reshape(ops.transpose(operand, (1, 0, 2)), (-1, matrix.shape[0]))
    return ops.reshape(ops.matmul(rows, matrix), (-1, step.before, step.produced))


def by_rows(step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
    """Multiply rows by weights, which is all that LiteRT can quantize."""
    if not step.is_last:
        operand, matrix = ops.transpose(operand, (0, 2, 1)), ops.transpose(matrix)
    product = ops.matmul(ops.reshape(operand, (-1, matrix.shape[0])), matrix)
    product = ops.reshape(product, (step.before, -1, step.produced))
    return ops.transpose(product, (1, 0, 2) if step.is_last else (0, 2, 1))


_product = contextvars.ContextVar[Multiplier]("product", default=einsum)


@contextlib.contextmanager
def multiplying_with(product: Multiplier) -> Iterator[None]:
    token = _product.set(product)
    try:
        yield
    finally:
        _product.reset(token)


def for_converter() -> contextlib.AbstractContextManager[None]:
    """Make layers trace for a converter: no XLA, no einsum, and no product of two cores."""
    return multiplying_with(by_rows)


def is_for_converter() -> bool:
    return _product.get() is by_rows


def step_matrices(plan: Plan, cores: Sequence[Tensor]) -> list[Tensor]:
    """Return the matrix of each step. They do not depend on the data."""
    return as_matrices(plan, _groups(plan, cores), ops)


def prepared(recurrence: Recurrence, cores: Cores) -> Weights:
    """Do the work on the cores that is the same at every step."""
    return recurrence.arranged(merged(recurrence, cores), ops)


def merged(recurrence: Recurrence, cores: Cores) -> Cores:
    """Multiply together the cores that each step of the plans applies at once."""
    return cores._replace(
        kernel=[_groups(recurrence.plan, train) for train in cores.kernel],
        recurrent_kernel=[_groups(recurrence.recurrent_plan, x) for x in cores.recurrent_kernel],
    )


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
        barrier: An identity function. It is applied around a joined product, where a compiler
            may be slower for fusing a transpose.
    """

    barrier: Callable[[Tensor], Tensor] = lambda values: values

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
        barrier = self.barrier if is_joined and is_transposed else lambda values: values
        parts = list(map(barrier, operands))
        operand = ops.concatenate(parts, step.summed_axes[0]) if is_joined else parts[0]
        folded = ops.reshape(_apply(plan, step, matrix, operand), (columns // tail, -1, tail))
        return barrier(ops.reshape(swap(folded), (-1, columns)))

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


def swap(data: Tensor) -> Tensor:
    """Exchange the first two of three axes."""
    return ops.transpose(data, (1, 0, 2))


def _operand(plan: Plan, step: Step, data: Tensor) -> Tensor:
    """Reshape folded data, as `maths.tt.plans` describes it, into the operand of a step."""
    if not step.is_last:
        return ops.reshape(data, (step.before, step.contracted, -1))
    tail = plan.tails[0]
    bond = step.contracted // tail
    data = ops.reshape(data, (step.before, bond, -1, tail))  # (a, bond, batch, i)
    return ops.reshape(ops.transpose(data, (0, 2, 1, 3)), (step.before, -1, step.contracted))


def _apply(plan: Plan, step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
    product = _product.get()(step, matrix, operand)
    if not step.is_last:
        return product
    tail = plan.tails[1]
    product = ops.reshape(product, (-1, step.before, step.produced // tail, tail))
    return ops.transpose(product, (1, 2, 0, 3))  # (a, bond, batch, o)
