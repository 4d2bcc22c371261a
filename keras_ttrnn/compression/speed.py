"""What an ONNX model and its small copy take to run, on this machine."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from rich.table import Table

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.export.c.exporting import compiled
from keras_ttrnn.export.onnx import onnx_model
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.models.carrying import Carry, named_inputs
from keras_ttrnn.progress import race
from keras_ttrnn.reporting import table
from keras_ttrnn.targets.c import devices
from keras_ttrnn.targets.onnx.runtime import session

if TYPE_CHECKING:
    from onnx import ModelProto

_SECONDS = 1.0
_SLOWER = 1.05  # A smaller difference is noise.
_RUNTIMES = "ONNX Runtime", "C"


@dataclass(frozen=True)
class TimedRun:
    """One model in one runtime: its file's bytes, or in C its constants', and a step's time."""

    runtime: str
    is_small: bool
    size_bytes: int
    microseconds: float


@dataclass(frozen=True)
class Speed:
    """All runs, and why any is missing."""

    runs: list[TimedRun]
    notes: list[str]

    def blocks(self) -> list[str | Table]:
        rows, warnings = [], []
        for runtime in _RUNTIMES:
            if len(pair := [run for run in self.runs if run.runtime == runtime]) == 2:
                before, after = pair
                sizes = (f"{run.size_bytes:,}" for run in pair)
                rows.append([runtime, *sizes, *(f"{run.microseconds:.3g}" for run in pair)])
                if (ratio := after.microseconds / before.microseconds) > _SLOWER:
                    warnings.append(
                        f"Warning: in {runtime}, a step of the small model takes {ratio:.1f} times "
                        "as long as the original's."
                    )
        heads = ["on one core", "bytes before", "after", "µs a step before", "after"]
        return [*([table(heads, rows)] if rows else []), *warnings, *self.notes]


class OnnxSource(NamedTuple):
    """The file that a model was imported from, and whether it holds one step of a stream."""

    proto: "ModelProto"
    is_stream: bool

    @classmethod
    def read(cls, path: Path) -> Self:
        from keras_ttrnn.models.importing import embedded, files  # They need the extra.

        proto = files.read(path)
        return cls(proto, embedded.is_stream(proto))


def measure(
    source: OnnxSource,
    model: keras.Model,
    small: keras.Model,
    example: Mapping[str, Values],
    carry: Carry | None,
) -> Speed:
    """Time the file, its import and the small model in turn, on one example.

    Args:
        example: A batch of one, for each input that is not carried.
    """
    from keras_ttrnn.models.importing import embedded  # It needs the extra.

    original, calls, sizes, notes = source.proto, {}, {}, []
    if source.is_stream:
        return Speed([], ["A streaming file is not timed."])
    signature = embedded.ports_of(original, model)
    declared = named_inputs(model)
    if carry:
        steps = next(iter(example.values())).shape[1]
        given = {name: x[:, 0] for name, x in example.items()}
        given |= {name: np.zeros((1, *declared[name].shape[1:])) for name in carry.values()}
    else:
        steps, given = max(map(_steps, declared.values(), example.values())), dict(example)
    # A file that fixes its batch gets that many copies of the example.
    batch = {name: np.repeat(x, signature.batch_size or 1, 0) for name, x in given.items()}
    feeds = signature.feeds(batch)
    for is_small, proto in enumerate([original, onnx_model(small)]):
        key, content = (_RUNTIMES[0], bool(is_small)), proto.SerializeToString()
        run = functools.partial(session(content).run, None, feeds)
        calls[key], sizes[key] = _repeated(run, steps if carry else 1), len(content)
    try:
        for is_small, each in enumerate([model, small]):
            key, runner = (_RUNTIMES[1], bool(is_small)), compiled(each, carry and example, carry)
            calls[key] = functools.partial(runner, example)
            sizes[key] = devices.cost_of(runner.program, None).flash_bytes
    except (ValueError, OSError) as error:
        notes.append(f"C was not timed: {error}")
    times = race(calls, _SECONDS)
    return Speed([TimedRun(*key, sizes[key], 1000 * times[key].ms / steps) for key in calls], notes)


def _steps(declared: Tensor, x: Values) -> int:
    """A second axis is one of steps if it is free, or holds frames or ids."""
    has_steps = x.ndim > 2 or (x.ndim == 2 and (declared.shape[1] is None or x.dtype.kind != "f"))
    return int(x.shape[1]) if has_steps else 1


def _repeated(call: Callable[[], object], count: int) -> Callable[[], object]:
    return lambda: [call() for _ in range(count)]
