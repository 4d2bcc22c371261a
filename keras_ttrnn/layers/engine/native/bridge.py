"""What generated code needs from a back end. Each `on_*.py` is such a bridge."""

import functools
import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from keras_ttrnn.layers.backend.compat import BACKEND, Tensor
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine import cannot_serve
from keras_ttrnn.maths.graph.passes import Pass, Passes, Shape


class Device(NamedTuple):
    """Its kind is "cpu", "cuda" for an NVIDIA GPU, or the back end's name for any other."""

    kind: str
    number: int = 0

    def __str__(self) -> str:
        return f"{self.kind}:{self.number}"


class Bridge(Protocol):
    DEFAULT_KINDS: tuple[str, ...]  # The devices that it serves unasked.

    def device_of(self, tensor: Tensor) -> Device: ...

    def name_of(self, device: Device) -> str:
        """Return an accelerator's name."""

    def stays_here(self) -> bool:
        """Whether it is certain that what is being run or traced never leaves this process."""

    def is_for_export(self) -> bool:
        """Whether it is certain that it may."""

    def allows_cudnn(self, sources: list[Tensor]) -> bool:
        """False in an export, and in a transform that cuDNN has no rule for."""

    def check(self, sources: list[Tensor]) -> None:
        """Raise an `Obstacle` if generated code cannot be called here."""

    def allows_tf32(self) -> bool:
        """Whether the back end's own recurrent layers may round their operands to TF32."""

    def prepare(self) -> object:
        """Compile what it needs in order to call C."""

    def contiguous(self, tensor: Tensor) -> Tensor: ...

    def call(
        self, device: Device, code: Pass, arrays: Sequence[Tensor], shapes: Sequence[Shape]
    ) -> list[Tensor]:
        """Do what `graph.passes.Call` describes, on the device's current stream."""

    def differentiable(
        self, job: "Job", fixed: list[Tensor], sources: list[Tensor]
    ) -> list[Tensor]:
        """Return the job's results, with its backward pass as their gradient."""


@functools.cache
def bridge() -> Bridge:
    module: Bridge = importlib.import_module(f"{__package__}.on_{BACKEND}")
    return module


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
