"""On a GPU, multiply the cores out once a call, and let cuDNN run the dense layer."""

import functools
import importlib

import numpy as np

from keras_ttrnn.layers.backend import compat
from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, framework, keras, tree
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine.contraction import ScanInputs, ScanResult, multiplied_out
from keras_ttrnn.maths.graph.recurrence import Cores, Equations, Recurrence

_MAX_DENSE_SIZE = 2**26  # Of both kernels.
_SATURATED = 1e4  # A gate with this much added is exactly open, in half precision too.
# Which gates to open (1) and close (-1) so that a step changes no state but perhaps the output.
_HOLDING = {"lstm": (-1, 1, 0, 0), "gru": (1, 0, 0)}
_ACTIVATIONS = keras.activations.tanh, keras.activations.sigmoid
_JAX_CAN_PIN_LAYOUTS = BACKEND == "jax" and framework.__version_info__ >= (0, 7)


def has_cell(equations: Equations, *activations: object) -> bool:
    return _name(equations) in _HOLDING and activations == _ACTIVATIONS


def can_run(recurrence: Recurrence, data: ScanInputs) -> bool:
    kernel = recurrence.kernel
    return (
        has_cell(recurrence.equations, recurrence.activation, recurrence.recurrent_activation)
        and data.state_dropout is None
        and (kernel.inputs + kernel.units) * kernel.gates * kernel.units <= _MAX_DENSE_SIZE
        and (BACKEND != "jax" or (_JAX_CAN_PIN_LAYOUTS and ops.dtype(data.inputs) != "float64"))
    )


def scan(
    recurrence: Recurrence, cores: Cores, data: ScanInputs, return_sequences: bool
) -> ScanResult:
    """Raises `NotImplementedError` if Keras has no fused layer for this device."""
    inputs, states, mask, _ = data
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


def fused_loop(
    name: str, inputs: Tensor, states: list[Tensor], *weights: Tensor
) -> tuple[list[Tensor], Tensor]:
    """Run what Keras's "lstm" or "gru" does with cuDNN. Return the final states and the outputs."""
    if compat.KERAS_VERSION == 2:
        if framework.executing_eagerly():
            raise NotImplementedError("Keras 2 chooses its fused layer as it optimises a graph.")
        run = compat.private(f"layers.rnn.{name}", f"{name}_with_backend_selection")
        unused = dict.fromkeys(("time_major", "go_backwards", "zero_output_for_mask"), False)
        _, outputs, *final, _ = run(
            inputs, *states, *weights, None, sequence_lengths=None, return_sequences=True, **unused
        )
        return final, outputs
    dtype = ops.dtype(inputs)
    if BACKEND == "jax":  # Its cuDNN call takes float32 alone.
        inputs, states, weights = tree.map_structure(
            lambda x: ops.cast(x, "float32"), (inputs, states, weights)
        )
    run = compat.private(f"backend.{BACKEND}.rnn", name)
    _, outputs, final = run(inputs, *states, None, *weights, *_ACTIVATIONS, return_sequences=True)
    return [ops.cast(state, dtype) for state in tree.flatten(final)], ops.cast(outputs, dtype)


def _pin_layouts_of_jaxs_lstm() -> None:
    """Fix JAX's call to cuDNN, which `fused_loop` and every `keras.layers.LSTM` make on a GPU.

    It does not tell XLA that its arrays must be row-major. After a gather or a transpose they may
    not be, and the results are then wrong with no error.
    """
    rnn = importlib.import_module("jax.experimental.rnn")
    layout = importlib.import_module("jax.experimental.layout")
    usual = rnn.lstm

    def pinned(arrays: tuple[Tensor, ...]) -> Tensor:
        row_major = tree.map_structure(lambda x: layout.Layout(tuple(range(x.ndim))), arrays)
        return layout.with_layout_constraint(arrays, row_major)

    @functools.wraps(usual)
    def lstm(*args: Tensor, **kwargs: object) -> object:
        return pinned(tuple(usual(*pinned(args[:3]), *args[3:], **kwargs)))

    vars(rnn)["lstm"] = lstm


if _JAX_CAN_PIN_LAYOUTS:
    _pin_layouts_of_jaxs_lstm()
