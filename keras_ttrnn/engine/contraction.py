"""Run a plan on tensors."""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Iterator, Sequence

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.backend.ops import ops
from keras_ttrnn.engine import products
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


def multiply(plan: Plan, matrices: Sequence[Tensor], data: Tensor) -> Tensor:
    """Return the product of `(batch, width)` data and a train, with the train's padded columns."""
    return finish(plan, matrices[-1], final_operand(plan, matrices, data))


def final_operand(plan: Plan, matrices: Sequence[Tensor], data: Tensor) -> Tensor:
    """Run every step but the final one, and return the data as that step takes it."""
    rows, tail = plan.shape.rows, plan.tails[0]
    if data.shape[1] < rows:
        data = ops.pad(data, [(0, 0), (0, rows - data.shape[1])])
    data = swap(ops.reshape(data, (-1, rows // tail, tail)))  # (other factors, batch, last factor)
    for step, matrix in zip(plan.steps[:-1], matrices, strict=False):
        data = _apply(plan, step, matrix, _operand(plan, step, data))
    return _operand(plan, plan.steps[-1], data)


def finish(plan: Plan, matrix: Tensor, operand: Tensor) -> Tensor:
    """Run the final step, and return `(batch, columns)`."""
    columns, tail = plan.shape.columns, plan.tails[1]
    folded = ops.reshape(_apply(plan, plan.steps[-1], matrix, operand), (columns // tail, -1, tail))
    return ops.reshape(swap(folded), (-1, columns))


def split_gates(shape: KernelShape, product: Tensor) -> list[Tensor]:
    """Cut the product with one train into its gates, and drop the padding."""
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
