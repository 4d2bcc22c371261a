"""What the sequence layers share: `keras.layers.RNN` around a TT cell, with a compiled loop."""

import functools
import inspect
from typing import Any, ClassVar

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.arguments import Config
from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, framework, keras, tree
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.backend.recurrent import LoopResult, RNNWithOwnLoop
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.engine import contraction, cudnn, engine, raise_if_native
from keras_ttrnn.layers.engine.activations import graph_form
from keras_ttrnn.layers.engine.contraction import ScanInputs
from keras_ttrnn.layers.engine.loop import scan
from keras_ttrnn.maths.tt.decomposition import Array

# The layer takes these for itself. Every other argument is the cell's.
_LAYER_ARGUMENTS = (
    *("return_sequences", "return_state", "go_backwards", "stateful", "unroll", "time_major"),
    *("zero_output_for_mask", "activity_regularizer", "name", "autocast"),
    *("input_shape", "batch_input_shape", "batch_size", "input_dim", "input_length", "weights"),
)


class TTSequenceLayer(RNNWithOwnLoop):
    """A recurrent layer with the weights and results of `keras.layers.RNN(cell_class(...))`."""

    cell_class: ClassVar[Any]  # A subclass of `TTCell`.
    twin: ClassVar[type]  # The Keras layer that it stands in for.

    def __init__(self, units: int, **kwargs: Any) -> None:
        use_cudnn = kwargs.pop("use_cudnn", "auto")
        if use_cudnn not in ("auto", False):
            raise ValueError(
                "A TT layer uses cuDNN only as a fallback for its own kernels, so `use_cudnn` "
                f"must be 'auto' or False. Received: use_cudnn={use_cudnn!r}"
            )
        # Keras 3.16's `RNN` drops the mask. Only `compress` asks for that, to match its outputs.
        supports_masking = bool(kwargs.pop("supports_masking", True))
        own = {name: kwargs.pop(name) for name in _LAYER_ARGUMENTS if name in kwargs}
        shared = {name: kwargs[name] for name in ("dtype", "trainable") if name in kwargs}
        cell = self.cell_class(units, name="cell", **kwargs)
        super().__init__(cell, **own, **shared)
        self.input_spec = [keras.layers.InputSpec(ndim=3)]
        self.supports_masking, self.use_cudnn = supports_masking, use_cudnn
        if BACKEND == "tensorflow" and framework.config.get_visible_devices("GPU"):
            # As for Keras's layers: XLA can call neither cuDNN nor our kernels.
            has_cudnn = cudnn.has_cell(cell.equations(), *cell.activations())
            may_use_cudnn = has_cudnn and use_cudnn and not self.unroll
            self.supports_jit = not may_use_cudnn and engine() != "native"

    def __getattr__(self, name: str) -> Any:
        """Offer the cell's arguments, as `keras.layers.LSTM` offers `units` and the rest."""
        if name in _cell_attributes(self.cell_class) and hasattr(self, "cell"):
            return getattr(self.cell, name)
        if BACKEND == "torch":  # Its modules keep their children, the cell too, out of `vars`.
            return super().__getattr__(name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        if name in _cell_attributes(self.cell_class) and hasattr(self, "cell"):
            raise AttributeError(f"`{name}` belongs to the layer's cell, and is read-only here.")
        super().__setattr__(name, value)

    def dense_weights(self) -> list[Array]:
        """Return the arrays that the Keras twin's `set_weights` takes."""
        return list(self.cell.dense_weights())

    def approximate(self, weights: list[Array]) -> None:
        """Set the cores to the TT-SVD of the Keras twin's weights."""
        self.cell.approximate(weights)

    def has_own_loop(self) -> bool:
        if contraction.is_for_converter():
            return False
        # Any other activation may hold weights, draw random numbers or use what XLA lacks.
        if all(map(graph_form, self.cell.activations())) and not self.unroll:
            return True
        raise_if_native("the layer is unrolled" if self.unroll else "an activation has no C form")
        return False

    def own_loop(
        self, sequences: Tensor, states: list[Tensor], mask: Tensor | None, training: bool
    ) -> LoopResult:
        cell = self.cell
        sequences = cell.checked(sequences)
        if cell.dropout and training:
            sequences = sequences * cell.get_dropout_mask(sequences[:, 0])[:, None]
        state_dropout = None
        if cell.recurrent_dropout and training:
            state_dropout = cell.get_recurrent_dropout_mask(states[0])
        if (mask := tree.flatten(mask)[0]) is not None:  # With the states, it comes in a list.
            mask = ops.convert_to_tensor(mask if len(mask.shape) == 3 else mask[:, :, None], "bool")
        if self.go_backwards:
            sequences = ops.flip(sequences, 1)
            mask = None if mask is None else ops.flip(mask, 1)

        recurrence = cell.sequence_recurrence(*sequences.shape[:2], training is True)
        data, cores = ScanInputs(sequences, states, mask, state_dropout), cell.read_weights()
        states, outputs = scan(recurrence, cores, data, self.return_sequences, bool(self.use_cudnn))
        last = states[0]
        if mask is not None:
            # A masked step repeats the output before it. Before any real step that is zero, not
            # the initial state.
            is_shown = mask
            if not self.zero_output_for_mask:
                is_shown = ops.cumsum(ops.cast(mask, "int32"), 1) > 0
            zero = ops.zeros((), cell.compute_dtype)
            last = ops.where(is_shown[:, -1], last, zero)
            outputs = [ops.where(is_shown, each, zero) for each in outputs]
        return last, (outputs[0] if outputs else None), states

    def get_config(self) -> Config:
        masking = {} if self.supports_masking else {"supports_masking": False}
        return {**self.twin_config(), **self.cell.train_config(), **masking}

    def twin_config(self) -> Config:
        """Return the arguments that the Keras twin shares."""
        config = super().get_config()
        del config["cell"]
        return {**config, **arguments.activity_config(self), **self.cell.twin_config()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "TTSequenceLayer":
        return cls(**config)


@functools.cache
def _cell_attributes(cell_class: type[TTCell]) -> frozenset[str]:
    signatures = (inspect.signature(each.__init__) for each in (TTCell, cell_class))
    names = {name for signature in signatures for name in signature.parameters}
    return frozenset(names - {"self", "kwargs"} | {*arguments.DESIGN, "plan", "gate_mixing"})
