"""One run of a layer's loop, in the terms that every back end's bridge takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.backend.ops import ops
from keras_ttrnn.c.lanes.passes import Call, Passes
from keras_ttrnn.engine.native.setting import cannot_serve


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
    call: Call
    return_sequences: bool
    plain: Callable[..., list[Tensor]]

    def forward(
        self, fixed: Sequence[Tensor], sources: Sequence[Tensor], records: bool
    ) -> tuple[list[Tensor], Tensor]:
        """Return the results and the record, which is empty unless it is asked for."""
        given, axes = [sources[0], *fixed, *sources[1:]], ops.shape(sources[0])[:2]
        final, sequence, record = self.passes.forward(
            self.call, given, axes, self.return_sequences, records
        )
        return [*final, sequence] if self.return_sequences else final, record

    def has_backward(self) -> bool:
        """Compile that pass. If it fails, the gradient is to be taken from `plain`."""
        try:
            return bool(self.passes.backward_address)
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
        no_sequence = [] if self.return_sequences else [ops.zeros((0,), "float32")]
        rest = [record, *d_results, *no_sequence]
        frames, states, weights = self.passes.backward(self.call, given, axes, rest, to_inputs)
        return [frames, *states, *weights]
