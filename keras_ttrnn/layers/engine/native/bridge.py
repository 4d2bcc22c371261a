"""What generated code needs from a back end. Each `on_*.py` module is such a bridge."""

import functools
import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import NamedTuple, Protocol

from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, Tensors, keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine import raise_if_native
from keras_ttrnn.maths.graph.passes import Pass, Passes, Shape

# The code objects of the methods in which Keras traces its own steps, and runs callbacks.
_STEP_RUNNERS = {
    inspect.unwrap(getattr(keras.Model, name)).__code__
    for name in (
        "fit",
        "evaluate",
        "predict",
        "train_on_batch",
        "test_on_batch",
        "predict_on_batch",
    )
}
_CALLBACK_RUNNERS = {
    method.__code__
    for _, method in inspect.getmembers(keras.callbacks.CallbackList, inspect.isfunction)
}


class TensorDevice(NamedTuple):
    kind: str  # "cpu", "cuda" for an NVIDIA GPU, or the back end's name for any other.
    number: int = 0

    def __str__(self) -> str:
        return f"{self.kind}:{self.number}"


@dataclass(frozen=True)
class Job:
    """One call of a layer's compiled loop.

    The *sources* are the inputs, the states and the weights. The *fixed* tensors, which get no
    gradient, are the mask and the dropout, if there are any. The *results* are the final states,
    and then the outputs of all steps if they are wanted.

    Attributes:
        plain: The same loop in the back end's operations, `plain(fixed, *sources)`. Second
            derivatives are taken from it.
    """

    passes: Passes
    device: TensorDevice
    return_sequences: bool
    plain: Callable[..., Tensors]

    def forward(self, fixed: Tensors, sources: Tensors, records: bool) -> tuple[Tensors, Tensor]:
        """Return the results, and the record for `backward`, which is empty unless `records`."""
        given, axes = [sources[0], *fixed, *sources[1:]], ops.shape(sources[0])[:2]
        final, sequence, record = self.passes.forward(
            self._call, given, axes, self.return_sequences, records
        )
        return [*final, sequence] if self.return_sequences else final, record

    def has_backward(self) -> bool:
        """Compile that pass. If that fails, the caller takes the gradient of `plain`."""
        try:
            return bool(self.passes.backward_pass)
        except OSError as error:
            raise_if_native(error)
            return False

    def backward(
        self, fixed: Tensors, sources: Tensors, record: Tensor, d_results: Tensors, to_inputs: bool
    ) -> Tensors:
        """Return the gradient of each source. That of the inputs is None unless `to_inputs`."""
        given, axes = [sources[0], *fixed, *sources[1:]], ops.shape(sources[0])[:2]
        no_sequence = [] if self.return_sequences else [d_results[0][:0]]
        rest = [record, *d_results, *no_sequence]
        return self.passes.backward(self._call, given, axes, rest, to_inputs)

    def _call(self, code: Pass, arrays: Sequence[Tensor], shapes: Sequence[Shape]) -> Tensors:
        """Check every array that generated code will read. The code itself checks their sizes."""
        for array in arrays:
            found = ops.dtype(array), bridge().device_of(array)
            if found != ("float32", self.device):
                raise ValueError(
                    "A layer's inputs, states, mask and weights must all be float32 on "
                    f"{self.device}. Received: {found[0]} on {found[1]}"
                )
        return bridge().call(self.device, code, list(arrays), list(shapes))


class Bridge(Protocol):
    """A call to generated code holds an address in this process, so it must never be saved."""

    DEFAULT_KINDS: tuple[str, ...]  # The devices on which the default engine uses generated code.

    def device_of(self, tensor: Tensor) -> TensorDevice: ...

    def name_of(self, accelerator: TensorDevice, /) -> str: ...

    def is_never_saved(self) -> bool:
        """Whether what is being run or traced is certain to stay in this process."""

    def is_for_export(self) -> bool:
        """Whether a saver or a converter is tracing it."""

    def allows_cudnn(self, sources: Tensors) -> bool:
        """False in an export, and in a transform that cuDNN has no rule for."""

    def obstacle(self, sources: Tensors) -> str | None:
        """Return why generated code cannot be called on these tensors, or None if it can."""

    def prepare(self) -> object:
        """Compile what the back end needs in order to call C."""

    def call(self, on: TensorDevice, code: Pass, arrays: Tensors, shapes: list[Shape]) -> Tensors:
        """Do what `passes.Call` describes, on row-major arrays and the device's current stream."""

    def differentiable(self, job: Job, fixed: Tensors, sources: Tensors) -> Tensors:
        """Return the job's results, with its backward pass as their gradient."""


@functools.cache
def bridge() -> Bridge:
    module: Bridge = importlib.import_module(f"{__package__}.on_{BACKEND}")
    return module


def call_stack() -> Iterator[FrameType]:
    """Yield the frames of this thread, the innermost first."""
    return (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))


def is_in_keras_step() -> bool:
    """Whether `fit` or the like is running, and not one of its callbacks, which may export."""
    runners = _STEP_RUNNERS | _CALLBACK_RUNNERS
    innermost = next((frame.f_code for frame in call_stack() if frame.f_code in runners), None)
    return innermost in _STEP_RUNNERS
