"""One run of a layer's loop, in the terms that every back end's bridge takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine.native.bridge import Device, bridge
from keras_ttrnn.layers.engine.native.setting import cannot_serve
from keras_ttrnn.maths.graph.passes import Pass, Passes, Shape


@dataclass(frozen=True)
class Job:
    """The *sources* are the inputs, the states and the weights. The *fixed* tensors, which get no
    gradient, are the mask and the dropout, if there are any. The *results* are the final states,
    and then the outputs of all steps if they are wanted.

    Attributes:
        plain: From the fixed tensors and each source to the results, in the back end's operations.
            Derivatives past the first are taken from it.
    """

    passes: Passes
    device: Device
    return_sequences: bool
    plain: Callable[..., list[Tensor]]

    def forward(
        self, fixed: Sequence[Tensor], sources: Sequence[Tensor], records: bool
    ) -> tuple[list[Tensor], Tensor]:
        """Return the results and the record, which is empty unless it is asked for."""
        given, axes = [sources[0], *fixed, *sources[1:]], ops.shape(sources[0])[:2]
        final, sequence, record = self.passes.forward(
            self._call, given, axes, self.return_sequences, records
        )
        return [*final, sequence] if self.return_sequences else final, record

    def has_backward(self) -> bool:
        """Compile that pass. If it fails, the gradient is to be taken from `plain`."""
        try:
            return bool(self.passes.backward_pass)
        except OSError as error:
            cannot_serve(error)
            return False

    def backward(
        self,
        fixed: Sequence[Tensor],
        sources: Sequence[Tensor],
        record: Tensor,
        d_results: Sequence[Tensor],
        to_inputs: bool,
    ) -> list[Tensor | None]:
        """Return the gradient of each source. That of the inputs is None unless it is asked for."""
        given, axes = [sources[0], *fixed, *sources[1:]], ops.shape(sources[0])[:2]
        no_sequence = [] if self.return_sequences else [d_results[0][:0]]
        rest = [record, *d_results, *no_sequence]
        frames, states, weights = self.passes.backward(self._call, given, axes, rest, to_inputs)
        return [frames, *states, *weights]

    def _call(self, code: Pass, arrays: Sequence[Tensor], shapes: Sequence[Shape]) -> list[Tensor]:
        """Every array that generated code reads passes through here. The code checks its size."""
        arrays = list(map(bridge().contiguous, arrays))
        for array in arrays:
            found = ops.dtype(array), bridge().device_of(array)
            if found != ("float32", self.device):
                raise ValueError(
                    "A layer's inputs, states, mask and weights must all be float32 on "
                    f"{self.device}. Received: {found[0]} on {found[1]}"
                )
        return bridge().call(self.device, code, arrays, shapes)
