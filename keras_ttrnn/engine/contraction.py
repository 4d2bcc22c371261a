"""Run a plan on tensors."""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Iterator, Sequence

import tensorflow as tf

from keras_ttrnn.backend.compat import Tensor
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


def portable_operators() -> contextlib.AbstractContextManager[None]:
    """Make layers trace for a converter: no XLA, no einsum, and no product of two cores."""
    return multiplying_with(products.portable)


def is_portable() -> bool:
    return _product.get() is products.portable


def restore_axes(rows: Tensor, like: Tensor, count: int) -> Tensor:
    """Give `(rows, width)` the first `count` axes of `like` in place of its one."""
    sizes = like.shape[:count]
    leading = [tf.shape(like)[axis] if size is None else size for axis, size in enumerate(sizes)]
    return tf.reshape(rows, (*leading, rows.shape[1]))


def step_matrices(plan: Plan, cores: Sequence[Tensor]) -> list[Tensor]:
    """Return the matrix of each step. They do not depend on the data."""
    matrices = []
    for step in plan.steps:
        group = functools.reduce(_merge, cores[step.cores.start : step.cores.stop])
        matrix = tf.reshape(tf.transpose(group, step.core_order), (step.contracted, step.produced))
        matrices.append(matrix if step.summed_axes[1] == 0 else tf.transpose(matrix))
    return matrices


def multiply(plan: Plan, matrices: Sequence[Tensor], data: Tensor) -> Tensor:
    """Return the product of `(batch, width)` data and a train, with the train's padded columns."""
    return finish(plan, matrices[-1], final_operand(plan, matrices, data))


def final_operand(plan: Plan, matrices: Sequence[Tensor], data: Tensor) -> Tensor:
    """Run every step but the final one, and return the data as that step takes it."""
    rows, tail = plan.shape.rows, plan.tails[0]
    if data.shape[1] < rows:
        data = tf.pad(data, [(0, 0), (0, rows - data.shape[1])])
    data = swap(tf.reshape(data, (-1, rows // tail, tail)))  # (other factors, batch, last factor)
    for step, matrix in zip(plan.steps[:-1], matrices[:-1], strict=True):
        data = _apply(plan, step, matrix, _operand(plan, step, data))
    return _operand(plan, plan.steps[-1], data)


def split_steps(plan: Plan, operand: Tensor, steps: int) -> Tensor:
    """Give the final operand of `steps` batches, one after another, a first axis for the step."""
    if plan.steps[-1].is_last:
        before, _, contracted = operand.shape
        return tf.transpose(tf.reshape(operand, (before, steps, -1, contracted)), (1, 0, 2, 3))
    return tf.transpose(tf.reshape(operand, (*operand.shape[:2], steps, -1)), (2, 0, 1, 3))


def finish(plan: Plan, matrix: Tensor, operand: Tensor) -> Tensor:
    """Run the final step, and return `(batch, columns)`."""
    columns, tail = plan.shape.columns, plan.tails[1]
    folded = tf.reshape(_apply(plan, plan.steps[-1], matrix, operand), (columns // tail, -1, tail))
    return tf.reshape(swap(folded), (-1, columns))


def split_gates(shape: KernelShape, product: Tensor) -> list[Tensor]:
    """Cut the product with one train into its gates, and drop the padding."""
    sizes, is_gate = zip(*shape.column_pieces, strict=True)
    return list(itertools.compress(tf.split(product, sizes, axis=1), is_gate))


def _merge(left: Tensor, right: Tensor) -> Tensor:
    bond, i, o, _ = left.shape
    _, j, p, next_bond = right.shape
    return tf.reshape(tf.einsum("aiob,bjpc->aijopc", left, right), (bond, i * j, o * p, next_bond))


def swap(data: Tensor) -> Tensor:
    """Exchange the first two of three axes."""
    return tf.transpose(data, (1, 0, 2))


def _operand(plan: Plan, step: Step, data: Tensor) -> Tensor:
    if not step.is_last:
        return tf.reshape(data, (step.before, step.contracted, -1))
    tail = plan.tails[0]
    data = tf.reshape(data, (step.before, step.contracted // tail, -1, tail))  # (a, bond, batch, i)
    return tf.reshape(tf.transpose(data, (0, 2, 1, 3)), (step.before, -1, step.contracted))


def _apply(plan: Plan, step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
    product = _product.get()(step, matrix, operand)
    if not step.is_last:
        return product
    tail = plan.tails[1]
    product = tf.reshape(product, (-1, step.before, step.produced // tail, tail))
    return tf.transpose(product, (1, 2, 0, 3))  # (a, bond, batch, o)
