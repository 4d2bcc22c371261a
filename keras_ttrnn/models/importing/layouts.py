"""Which axis of each input is the batch, and at which sizes to trace. A file says neither."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import onnx

from keras_ttrnn.models.importing import files
from keras_ttrnn.targets.onnx.runtime import Arrays, OnnxPort, Session, Signature

Axes = tuple[int | None, ...]  # The axis of the batch in each input, if it has one.
Shape = list[int | str]  # As a file declares it, with a name for each free size.

MAX_NUMBERS = 2**22  # In a batch of an input.

_BATCHES = 3, 2
_MOST_GUESSES = 8
# The first that the file takes is traced. It should leave several steps after any strides.
_LENGTHS = (96, 61, 512, 250, 1024, 4000, 16_000, 8, 2, 1)
_SHORT_LENGTHS = (3, 7, 12, 20, 33)  # One of these shows a formula such as n / (n - 1).
_LONGER = 10  # The least factor from the traced length to the far longer one.
_LONG_NUMBERS = 2**20  # The most in one example of an input, at the far longer length.
_APART = 6  # Between the lengths of two inputs, where the file lets them differ.


@dataclass(frozen=True)
class Layout:
    """A guess at the inputs' axes, and one set of sizes for them.

    Attributes:
        examples: The shape of one example of each input but the settings, in Keras's order.
        length: The size of the first free axis. Each further one is longer by `apart`.
    """

    ports: list[OnnxPort]
    examples: dict[str, Shape]
    batch: int
    length: int = _LENGTHS[0]
    apart: int = 0

    @property
    def free(self) -> dict[str, str]:
        """For each input that takes any length, the name of that axis."""
        return {name: x[0] for name, x in self.examples.items() if x and isinstance(x[0], str)}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        axes: Shape = list(dict.fromkeys(self.free.values()))
        sizes = {axis: self.length + self.apart * index for index, axis in enumerate(axes)}
        return {
            name: (self.batch, *(int(sizes.get(size, size)) for size in shape))
            for name, shape in self.examples.items()
        }

    @property
    def hint(self) -> str:
        """What to add to an error."""
        hint = ". If the file is for one size of {!r}, give that with `fixed`, or with --fix"
        return hint.format(next(iter(self.free.values()))) if self.free else ""

    def zeros(self) -> Arrays:
        if max(map(math.prod, self.shapes.values())) > MAX_NUMBERS:
            raise ValueError(f"an input has over {MAX_NUMBERS:,} numbers")
        return {name: np.zeros(shape) for name, shape in self.shapes.items()}

    def feeds(self) -> Arrays:
        """Return those zeros as ONNX Runtime takes them."""
        return Signature(self.ports, []).feeds(self.zeros())


def declared(value: onnx.ValueInfoProto) -> OnnxPort:
    """Return an input or an output as the file has it. A free size with no name gets one."""
    names = value.name, *(each.dim_param for each in value.type.tensor_type.shape.dim)
    if not all(isinstance(each, str) for each in names):  # Protobuf gives bytes for bad UTF-8.
        raise ValueError("it is damaged: a name is not text")
    if not value.type.HasField("tensor_type") or not value.type.tensor_type.elem_type:
        raise ValueError(f"{value.name!r} is not a tensor")
    tensor = value.type.tensor_type
    dtype = np.dtype(onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type))
    if dtype.kind not in "biuf":
        raise ValueError(f"{value.name!r} does not hold plain numbers")
    shape = [
        each.dim_value if each.dim_value > 0 else each.dim_param or f"{value.name}[{axis}]"
        for axis, each in enumerate(tensor.shape.dim)
    ]
    return OnnxPort(value.name, dtype.name, shape)


def _input_ports(graph: onnx.GraphProto, fixed: Mapping[str, float]) -> list[OnnxPort]:
    ports = list(map(declared, files.inputs(graph)))
    axes = {size for port in ports for size in port.shape if isinstance(size, str)}
    settings = {port.name for port in ports if port.shape in ([], [1])}
    for name, value in fixed.items():
        if name not in axes | settings:
            raise ValueError(
                f"{name!r} cannot be fixed. The free axes are {sorted(axes)}, and the inputs of "
                f"one number {sorted(settings)}"
            )
        is_size = isinstance(value, int | np.integer) and value > 0
        if not (is_size or (name in settings and isinstance(value, int | float | np.number))):
            raise ValueError(f"{name!r} cannot be fixed at {value!r}")
    return [replace(port, value=np.asarray(fixed.get(port.name)).tolist()) for port in ports]


def guesses(
    graph: onnx.GraphProto, fixed: Mapping[str, float], session: Session
) -> Iterator[list[Layout]]:
    """For each guess at the batch's axes, likeliest first, yield one or two layouts that run."""
    ports = _input_ports(graph, fixed)
    shapes: dict[str, Shape] = {
        port.name: [int(fixed[x]) if isinstance(x, str) and x in fixed else x for x in port.shape]
        for port in ports
        if port.shape and port.value is None
    }
    if not shapes:
        raise ValueError("it has no input with an axis")
    failures: list[ValueError] = []
    ran: list[Axes] = []
    for batches, axes in dict.fromkeys(_batches(list(shapes.values()))):
        try:
            if axes not in ran:
                yield _runs(_layout(ports, shapes, axes, batches[0]), batches[1], session)
                ran.append(axes)
        except ValueError as error:
            failures.append(error)
    if not ran:
        raise failures[0]


def extremes(runs: list[Layout], fewest: int, limit: float, session: Session) -> list[Layout]:
    """Return a short layout and a far longer one, as far as the file runs at any.

    Args:
        fewest: The steps of the shortest sequence inside the model, in the first of the `runs`.
        limit: The largest number that the file compares with a size. A short trace sees only
            one side of such a limit, as in `x[:, max(length - 500, 0):]`.
    """
    layout = runs[-1]
    if not layout.free:
        return []
    traced = max(runs[0].shapes[name][1] for name in layout.free)
    least = traced - (fewest - 1) * (traced // fewest)  # It leaves every window a step.
    widest = max(math.prod(layout.shapes[name][2:]) for name in layout.free)
    most = min(traced * max(_LONGER, math.ceil(2 * limit / fewest)), _LONG_NUMBERS // widest)
    halves = [most >> count for count in range(most.bit_length()) if most >> count > traced]
    found = []
    for lengths in ([each for each in _SHORT_LENGTHS if each >= least], halves):
        tried = [replace(layout, length=length, apart=0) for length in lengths]
        with contextlib.suppress(TimeoutError):
            found += _first_that_runs(session, tried)
    return found


def _batches(shapes: list[Shape]) -> Iterator[tuple[tuple[int, int], Axes]]:
    """Yield the sizes of a batch in two runs, and its axis in each input."""

    def at(size: int) -> Axes:
        return tuple(shape.index(size) if size in shape else None for shape in shapes)

    def free(shape: Shape) -> list[int]:
        axes = [axis for axis, size in enumerate(shape) if isinstance(size, str)]
        return [axis for axis in axes if "batch" in str(shape[axis]).lower()] or axes

    choices = list(itertools.islice(itertools.product(*map(free, shapes)), _MOST_GUESSES))
    yield from ((_BATCHES, axes) for axes in choices)
    is_named = all("batch" in str(shape).lower() for shape in shapes)
    sizes = [] if is_named else [1, *(size for size in shapes[0][:2] if isinstance(size, int))]
    yield from (((size, size), at(size)) for size in sizes if None not in at(size))
    yield from (((1, 1), axes) for axes in choices)  # It may declare any batch, and take just one.
    yield from [] if is_named else [((1, 1), at(1))]


def _layout(ports: list[OnnxPort], shapes: dict[str, Shape], guess: Axes, batch: int) -> Layout:
    """In Keras, the batch is the first axis, and a free one the second."""
    axes, examples = {}, {}
    for (name, shape), batch_axis in zip(shapes.items(), guess, strict=True):
        others = [axis for axis in range(len(shape)) if axis != batch_axis]
        others.sort(key=lambda axis: not isinstance(shape[axis], str))
        axes[name] = [[[batch_axis, *others].index(axis)] for axis in range(len(shape))]
        examples[name] = [shape[axis] for axis in others]
        if len(free := [size for size in examples[name] if isinstance(size, str)]) > 1:
            raise ValueError(
                f"input {name!r} has the free axes {free} beside its batch. Give the sizes of all "
                "but one with `fixed`, or with --fix"
            )
    return Layout([replace(port, axes=axes.get(port.name)) for port in ports], examples, batch)


def _runs(layout: Layout, second_batch: int, session: Session) -> list[Layout]:
    """Return a layout that runs, and if possible one of another batch size and other lengths."""
    gaps = (_APART, 0) if len(set(layout.free.values())) > 1 else (0,)
    lengths = _LENGTHS if layout.free else _LENGTHS[:1]
    tried = [replace(layout, length=length, apart=gap) for gap in gaps for length in lengths]
    if not (found := _first_that_runs(session, tried)):
        raise ValueError(f"{_failure(session, tried[0])}{layout.hint}")
    traced = {found[0].shapes[name][1] for name in layout.free}
    others = [replace(each, batch=second_batch) for each in tried if each.length not in traced]
    return found + _first_that_runs(session, [each for each in others if each != found[0]])


def _first_that_runs(session: Session, layouts: list[Layout]) -> list[Layout]:
    return next(([each] for each in layouts if not _failure(session, each)), [])


def _failure(session: Session, layout: Layout) -> ValueError | None:
    try:
        session(layout.feeds())
    except ValueError as error:
        return error
    return None
