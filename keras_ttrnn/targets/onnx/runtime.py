"""Run an ONNX file on arrays as a Keras model has them: the batch first, and then any steps."""

import collections
import math
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from keras_ttrnn import extras

if TYPE_CHECKING:
    from onnx import ModelProto
    from onnxruntime import InferenceSession

Arrays = Mapping[str, np.ndarray]

PRODUCER = "keras-ttrnn"
FIXED = "keras_ttrnn.fixed"  # The metadata key for the `fixed` that a model was imported with.

_FATAL = 4  # ONNX Runtime's level of logging. Any lesser error is raised anyway.


@dataclass(frozen=True)
class OnnxPort:
    """An input or an output of a file.

    Attributes:
        dtype: NumPy's name for it.
        shape: As the file declares it: a size, or the name of one that is free.
        axes: For each of the file's axes, those of the Keras model that it stands for, such as
            `[[1], [0], [2]]` where the steps come first. None for a setting: an input, such as a
            sample rate, that the Keras model does not take.
        value: That of a setting, if the model depends on it.
    """

    name: str
    dtype: str
    shape: list[int | str]
    axes: list[list[int]] | None = None
    value: float | None = None

    def in_keras_order(self) -> "OnnxPort":
        return replace(self, axes=[[axis] for axis in range(len(self.shape))])

    @property
    def order(self) -> list[int]:
        """Keras's axes, in the file's order. A batch of one that the file lacks comes first."""
        order = [axis for group in self.axes or [] for axis in group]
        return order if 0 in order else [0, *order]

    def to_file(self, x: np.ndarray) -> np.ndarray:
        sizes = [math.prod(x.shape[axis] for axis in group) for group in self.axes or []]
        return x.transpose(self.order).reshape(sizes)

    def from_file(self, x: np.ndarray, batch: int) -> np.ndarray:
        """Undo `to_file`. Only the batch can share an axis of the file with another."""
        groups = zip(self.axes or [], x.shape, strict=True)
        sizes = {axis: -1 if group[1:] else size for group, size in groups for axis in group}
        sizes[0] = batch if 0 in sizes else 1
        return x.reshape([sizes[axis] for axis in self.order]).transpose(np.argsort(self.order))


@dataclass(frozen=True)
class Signature:
    """A file's ports, in its own order."""

    inputs: list[OnnxPort]
    outputs: list[OnnxPort]

    @property
    def batch_size(self) -> int | None:
        """The only one that the file takes, if it has one."""
        port = next(port for port in self.inputs if port.axes)
        size = port.shape[port.axes.index([0])] if port.axes and [0] in port.axes else 1
        return None if isinstance(size, str) else size

    def feeds(self, arrays: Arrays) -> dict[str, np.ndarray]:
        """Return ONNX Runtime's inputs for Keras's. A setting is 1, unless it was fixed."""
        feeds = {
            port.name: port.to_file(np.asarray(arrays[name])).astype(port.dtype, order="C")
            for name, port in paired(arrays, self.inputs).items()
        }
        for port in (each for each in self.inputs if each.axes is None):
            shape = [1 if isinstance(size, str) else size for size in port.shape]
            feeds[port.name] = np.full(shape, 1 if port.value is None else port.value, port.dtype)
        return feeds


def paired(names: Iterable[str], ports: Sequence[OnnxPort]) -> dict[str, OnnxPort]:
    """Return the port for each of Keras's names. Only a lone port can have another name there."""
    by_name = {port.name: port for port in ports if port.axes is not None}
    if len(by_name) == 1:
        return {next(iter(names)): by_name.popitem()[1]}
    return by_name


def session(content: bytes, threads: int = 1) -> "InferenceSession":
    """Return ONNX Runtime's session on the CPU, for a file's content."""
    runtime = extras.require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, _FATAL
    providers = ["CPUExecutionProvider"]
    return runtime.InferenceSession(content, options, providers, enable_fallback=False)


class Session:
    """ONNX Runtime on one core. Its errors share no base class, so each becomes a `ValueError`."""

    def __init__(self, proto: "ModelProto", max_seconds: float | None) -> None:
        self._runtime, self._max_seconds = extras.require("onnxruntime", "onnx"), max_seconds
        try:
            self._session = session(proto.SerializeToString())
        except Exception as error:
            raise ValueError(f"ONNX Runtime cannot load it: {first_line(error)}") from None

    def __call__(self, feeds: Arrays) -> list[np.ndarray]:
        options = self._runtime.RunOptions()
        options.log_severity_level = _FATAL
        seconds = self._max_seconds or threading.TIMEOUT_MAX
        timer = threading.Timer(seconds, setattr, (options, "terminate", True))
        timer.start()
        try:
            return list(self._session.run(None, dict(feeds), options))
        except Exception as error:
            if options.terminate:
                raise TimeoutError(f"it runs for over {seconds} s on one batch") from None
            raise ValueError(f"ONNX Runtime cannot run it: {first_line(error)}") from None
        finally:
            timer.cancel()


@dataclass(frozen=True)
class OnnxFunction:
    """A file as a function with the inputs and outputs of a Keras model, by name.

    Attributes:
        output_names: Keras's.
        batch: A size that the file takes, or None if it takes any.
        unread: Values for the inputs that the file declares, and the model does not use.
    """

    run: Callable[[Arrays], list[np.ndarray]]
    signature: Signature
    output_names: list[str]
    batch: int | None
    unread: Arrays = field(default_factory=dict)

    @property
    def outputs(self) -> dict[str, OnnxPort]:
        return paired(self.output_names, self.signature.outputs)

    def __call__(self, inputs: Arrays) -> dict[str, np.ndarray]:
        count = len(next(iter(inputs.values())))
        size, outputs = self.batch or count, collections.defaultdict(list)
        for rows in np.arange(math.ceil(count / size) * size).reshape(-1, size) % count:
            batch = {**self.unread, **{name: x[rows] for name, x in inputs.items()}}
            results = self.run(self.signature.feeds(batch))
            for (name, port), y in zip(self.outputs.items(), results, strict=True):
                try:
                    outputs[name].append(port.from_file(y, size))
                except ValueError:
                    message = f"in Keras, its output {name!r} does not have the shape {y.shape}"
                    raise ValueError(message) from None
        return {name: np.concatenate(batches)[:count] for name, batches in outputs.items()}


def streamed(
    run: Session, ports: Sequence[OnnxPort], are_sequences: Sequence[bool], feeds: Arrays
) -> list[np.ndarray]:
    """Call a file of one step for each step of `feeds`, and return its outputs less the states.

    Args:
        ports: Its inputs. Those that `feeds` lacks are states, which its last outputs renew.
        are_sequences: For each output, whether to return every step, and not just the last.
    """
    batch, rows = len(feeds[ports[0].name]), []
    states = {x.name: np.zeros((batch, int(x.shape[1])), x.dtype) for x in ports[len(feeds) :]}
    frames = {x.name: feeds[x.name] for x in ports[: len(feeds)] if x.shape[1:2] == [1]}
    frames = {name: x for name, x in frames.items() if x.shape[1] > 1}
    for t in range(max([1, *(x.shape[1] for x in frames.values())])):
        outputs = run({**feeds, **{name: x[:, t : t + 1] for name, x in frames.items()}, **states})
        rows.append(outputs[: len(are_sequences)])
        states = dict(zip(states, outputs[len(are_sequences) :], strict=True))
    columns = zip(zip(*rows, strict=True), are_sequences, strict=True)
    return [np.concatenate(y, 1) if is_sequence else y[-1] for y, is_sequence in columns]


def first_line(error: BaseException) -> str:
    """Return that of a library's message, with escapes, since it may quote the file."""
    return repr(next(iter(str(error).strip().splitlines()), type(error).__name__)[:300])[1:-1]
