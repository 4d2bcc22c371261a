"""Which axis of each input is the batch, and at which sizes to trace. A file says neither."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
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
        shapes: That of each input but the settings, in Keras's order of axes.
        free: For each input that takes any length, the name of that axis.
    """

    ports: list[OnnxPort]
    batch: int
    shapes: dict[str, tuple[int, ...]]
    free: dict[str, str]

    def zeros(self) -> Arrays:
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
        if axes not in ran:
            try:
                runs = _runs(ports, shapes, dict(zip(shapes, axes, strict=True)), batches, session)
            except ValueError as error:
                failures.append(error)
                continue
            ran.append(axes)
            yield runs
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
        for steps in lengths:
            sized = {name: (layout.batch, steps, *layout.shapes[name][2:]) for name in layout.free}
            with contextlib.suppress(ValueError, TimeoutError):
                session((tried := replace(layout, shapes=layout.shapes | sized)).feeds())
                found.append(tried)
                break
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


def _runs(
    ports: list[OnnxPort],
    shapes: dict[str, Shape],
    batch_axes: dict[str, int | None],
    batches: tuple[int, int],
    session: Session,
) -> list[Layout]:
    """Return a layout for each of the two batch sizes, or for the first if only that runs."""
    axes = {name: _keras_axes(name, shape, batch_axes[name]) for name, shape in shapes.items()}
    ports = [replace(x, axes=[[y] for y in axes[x.name]]) if x.name in axes else x for x in ports]
    own = {  # The sizes of one example, in Keras's order.
        name: [size for axis, size in sorted(zip(axes[name], shape, strict=True)) if axis]
        for name, shape in shapes.items()
    }
    lengths = {name: x[0] for name, x in own.items() if x and isinstance(x[0], str)}
    symbols: Shape = list(dict.fromkeys(lengths.values()))
    failures: list[ValueError] = []

    def first_that_runs(batch: int, steps: Sequence[int], others: list[Layout]) -> list[Layout]:
        tried = [each.shapes for each in others]
        for apart, length in itertools.product((_APART, 0), steps):
            sizes = {symbol: length + apart * index for index, symbol in enumerate(symbols)}
            sized = {name: (batch, *(int(sizes.get(x, x)) for x in own[name])) for name in own}
            if sized in tried:
                continue
            tried.append(sized)
            try:
                if max(map(math.prod, sized.values())) > MAX_NUMBERS:
                    raise ValueError(f"an input has over {MAX_NUMBERS:,} numbers")
                session((layout := Layout(ports, batch, sized, lengths)).feeds())
                return [layout]
            except ValueError as error:
                failures.append(error)
        return []

    if not (found := first_that_runs(batches[0], _LENGTHS, [])):
        raise ValueError(f"{failures[0]}{length_hint(lengths)}")
    traced = {found[0].shapes[name][1] for name in lengths}
    return found + first_that_runs(batches[1], [x for x in _LENGTHS if x not in traced], found)


def length_hint(free: Mapping[str, str]) -> str:
    hint = ". If the file is for one size of {!r}, give that with `fixed`, or with --fix"
    return hint.format(next(iter(free.values()))) if free else ""


def _keras_axes(name: str, shape: Shape, batch_axis: int | None) -> list[int]:
    """Return Keras's axis for each of the file's: the batch is first, and a free one second."""
    others = [axis for axis in range(len(shape)) if axis != batch_axis]
    free = [shape[axis] for axis in others if isinstance(shape[axis], str)]
    if len(free) > 1:
        raise ValueError(
            f"input {name!r} has the free axes {free} beside its batch. Give the sizes of all but "
            "one with `fixed`, or with --fix"
        )
    others.sort(key=lambda axis: not isinstance(shape[axis], str))
    return [0 if axis == batch_axis else 1 + others.index(axis) for axis in range(len(shape))]
