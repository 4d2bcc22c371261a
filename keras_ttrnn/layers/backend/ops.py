"""`ops`: the functions on tensors that layers and the engine use, under the names of `keras.ops`.

On JAX it is `keras.ops`, and on PyTorch nearly so. On TensorFlow it is TensorFlow's own functions:
Keras 2 has no `keras.ops`, and Keras 3's rewrites products whose exact form decides XLA's speed.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import BACKEND, KERAS_VERSION, Tensor, framework, keras, tree

_Scanned = tuple[list[Tensor], Tensor]  # The carry, and the output.

# TensorFlow cannot vectorize the derivatives of a traced loop, or take them in forward mode.
_MAX_UNROLLED_STEPS = 32


def known(size: object) -> int | None:
    """Return the size of an axis, or None where a trace holds a symbol in its place."""
    return size if isinstance(size, int) else None


def as_array(values: Tensor) -> NDArray[np.float64]:
    return np.asarray(ops.convert_to_numpy(values), "float64")


def _of_tensorflow(tf: ModuleType) -> SimpleNamespace:
    def convert_to_tensor(values: Tensor, dtype: str | None = None, sparse: bool = False) -> Tensor:
        if isinstance(values, tf.SparseTensor) and not sparse:
            values = tf.sparse.to_dense(tf.sparse.reorder(values))
        return tf.convert_to_tensor(values) if dtype is None else tf.cast(values, dtype)

    def shape(x: Tensor) -> tuple[int | Tensor, ...]:
        return tuple(tf.shape(x)[i] if size is None else size for i, size in enumerate(x.shape))

    def split(x: Tensor, indices: Sequence[int], axis: int) -> object:
        return tf.split(x, np.diff([0, *indices, x.shape[axis]]).tolist(), axis)

    def scan(step: Callable[..., _Scanned], start: list[Tensor], xs: list[Tensor]) -> _Scanned:
        """Return the last carry, and the stacked outputs. Each output is shaped as `start[0]`."""

        def advance(before: _Scanned, x: Sequence[Tensor]) -> _Scanned:
            after = step(before[0], x)
            for new, old in zip(tree.flatten(after), tree.flatten(before), strict=True):
                new.set_shape(old.shape)
            return after

        if (xs[0].shape[0] or math.inf) <= _MAX_UNROLLED_STEPS:
            steps = zip(*map(tf.unstack, xs), strict=True)
            _, *results = itertools.accumulate(steps, advance, initial=(start, start[0]))
            return results[-1][0], tf.stack([output for _, output in results])
        carries, outputs = tf.scan(advance, xs, (start, start[0]))
        return [carry[-1] for carry in carries], outputs

    same = """
        abs add argsort cast cos cumsum divide einsum equal exp less matmul maximum minimum multiply
        one_hot ones_like pad reshape sin sqrt stack subtract tensordot transpose unstack where
        zeros
    """
    return SimpleNamespace(
        **{name: getattr(tf, name) for name in same.split()},
        arange=tf.range,
        clip=tf.clip_by_value,
        concatenate=tf.concat,
        convert_to_numpy=np.asarray,
        convert_to_tensor=convert_to_tensor,
        dtype=lambda x: x.dtype.name,
        erf=tf.math.erf,
        flip=lambda x, axis: tf.reverse(x, [axis]),
        is_tensor=lambda x: isinstance(x, tf.Tensor),
        log=tf.math.log,
        max=tf.reduce_max,
        mean=tf.reduce_mean,
        # In Keras 3, masks are computed from symbolic tensors, which TensorFlow refuses.
        not_equal=keras.ops.not_equal if KERAS_VERSION == 3 else tf.not_equal,
        rsqrt=tf.math.rsqrt,
        scan=scan,
        shape=shape,
        split=split,
        sum=tf.reduce_sum,
        take=tf.gather,
        take_along_axis=lambda x, indices, axis: tf.gather(x, indices[..., 0], batch_dims=axis),
    )


def _of_torch(torch: ModuleType) -> SimpleNamespace:
    """PyTorch runs a layer's Python at every call, and there `keras.ops` takes most of the time."""
    direct: dict[str, Callable[..., object]] = {
        "cast": lambda x, dtype: (
            x if x.dtype == getattr(torch, dtype) else x.to(getattr(torch, dtype))
        ),
        "dtype": lambda x: str(x.dtype).removeprefix("torch."),
        "matmul": lambda x, y: x @ y if x.dtype == y.dtype else keras.ops.matmul(x, y),
        "reshape": lambda x, shape: x.reshape(shape),
        "transpose": lambda x, axes=None: x.permute(axes or tuple(range(x.ndim))[::-1]),
        "unstack": lambda x, axis=0: list(x.unbind(axis)),
    }

    def run(name: str, x: Tensor, *args: object, **kwargs: object) -> object:
        function = direct[name] if isinstance(x, torch.Tensor) else getattr(keras.ops, name)
        return function(x, *args, **kwargs)

    return SimpleNamespace(**vars(keras.ops) | {name: partial(run, name) for name in direct})


_OWN = {"tensorflow": _of_tensorflow, "torch": _of_torch}
ops: Any = _OWN[BACKEND](framework) if BACKEND in _OWN else keras.ops
