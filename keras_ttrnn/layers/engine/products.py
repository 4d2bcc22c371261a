"""Three ways to compute one step of a plan. They differ in speed, and in where they can run."""

from collections.abc import Callable

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.maths.tt.plans import Step

Product = Callable[[Step, Tensor, Tensor], Tensor]


def einsum(step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
    if step.is_last and matrix.shape[0] == 1:
        # XLA would fuse an outer product into the gates' arithmetic, and not vectorize that.
        operand, matrix = (
            ops.pad(operand, [(0, 0), (0, 0), (0, 1)]),
            ops.pad(matrix, [(0, 1), (0, 0)]),
        )
    return ops.einsum(step.equation, *((operand, matrix) if step.is_last else (matrix, operand)))


def batch_first(step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
    """Yield each sequence's numbers together. For JAX, that saves a third of the time."""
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
