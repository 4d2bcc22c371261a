"""What generated code needs from a back end. Each `on_*.py` is such a bridge."""

import functools
import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

from keras_ttrnn.layers.backend.compat import BACKEND, Tensor
from keras_ttrnn.maths.graph.passes import Pass, Shape

if TYPE_CHECKING:
    from keras_ttrnn.layers.engine.native.job import Job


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
