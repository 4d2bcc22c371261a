"""On an accelerator, multiply the cores out once a call, and let cuDNN run the dense layer."""

import numpy as np

from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, framework, keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.backend.recurrent import fused_loop
from keras_ttrnn.layers.engine.contraction import Cores, multiplied_out
from keras_ttrnn.maths.graph.recurrence import Equations, Recurrence

_MAX_DENSE_SIZE = 2**26  # Of both kernels.
_SATURATED = 1e4  # A gate with this much added is exactly open, in half precision too.
# What opens or closes each gate, so that a step changes nothing but perhaps its output.
_HOLDING = {"lstm": (-1, 1, 0, 0), "gru": (1, 0, 0)}


def has(equations: Equations, *activations: object) -> bool:
    """Whether cuDNN has this kind of cell."""
    usual = keras.activations.tanh, keras.activations.sigmoid
    return _name(equations) in _HOLDING and activations == usual


def serves(recurrence: Recurrence, dtype: str, state_dropout: Tensor | None) -> bool:
    kernel = recurrence.kernel
    return (
        has(recurrence.equations, recurrence.activation, recurrence.recurrent_activation)
        and state_dropout is None
        and (kernel.inputs + kernel.units) * kernel.gates * kernel.units <= _MAX_DENSE_SIZE
        and (BACKEND != "jax" or (dtype != "float64" and framework.__version_info__ >= (0, 7)))
    )


def scan(
    recurrence: Recurrence,
    cores: Cores,
    inputs: Tensor,
    states: list[Tensor],
    *,
    mask: Tensor | None = None,
    state_dropout: None = None,
    return_sequences: bool = False,
) -> tuple[list[Tensor], list[Tensor]]:
    """Return what `portable.scan` does.

    Raises:
        NotImplementedError: If Keras has no fused layer for this device.
    """
    name, shape, dtype = _name(recurrence.equations), recurrence.kernel, ops.dtype(inputs)
    kernel = multiplied_out(shape, cores.kernel)
    recurrent_kernel = multiplied_out(recurrence.recurrent_kernel, cores.recurrent_kernel)
    width = shape.gates * shape.units
    (bias,) = cores.bias or [ops.zeros((2, width) if name == "gru" else (width,), dtype)]
    if mask is None:
        final, outputs = fused_loop(name, inputs, states, kernel, recurrent_kernel, bias)
        return final, [outputs] if return_sequences else []

    # cuDNN takes no mask, or only one of padding at the end. So the real steps move to the front,
    # and one more input, which is 1 at the others, holds the gates still.
    is_real, steps = ops.cast(mask[:, :, 0], "int32"), ops.shape(inputs)[1]
    order = ops.argsort(ops.arange(steps) - steps * is_real, axis=1)
    marked = [ops.where(mask, inputs, ops.zeros((), dtype)), 1 - ops.cast(mask, dtype)]
    holding = _SATURATED * np.repeat([_HOLDING[name]], shape.units, 1)
    kernel = ops.concatenate([kernel, ops.convert_to_tensor(holding, dtype)], 0)
    packed = _at_steps(ops.concatenate(marked, 2), order)
    final, outputs = fused_loop(name, packed, states, kernel, recurrent_kernel, bias)
    outputs = _at_steps(ops.concatenate([states[0][:, None], outputs], 1), ops.cumsum(is_real, 1))
    return [outputs[:, -1], *final[1:]], [outputs] if return_sequences else []


def _name(equations: Equations) -> str:
    return getattr(equations, "fused_name", None) or ""


def _at_steps(sequences: Tensor, steps: Tensor) -> Tensor:
    return ops.take_along_axis(sequences, steps[:, :, None], 1)
