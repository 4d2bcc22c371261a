"""Hold an imported model to its file, as ONNX Runtime runs that."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.devices import without_tf32
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.models.carrying import call_by_name, named_outputs
from keras_ttrnn.models.importing import files
from keras_ttrnn.models.importing.ends import Ends, Range
from keras_ttrnn.models.importing.layouts import Layout
from keras_ttrnn.models.signature import Port

Arrays = Mapping[str, NDArray[Any]]  # By name, with their axes in Keras's order.

_EXAMPLES = 8  # Of each kind.
_STRENGTHS = 1, 0.3, 0.05  # A model that the first saturates could hide a fault.
_LOUD = 30  # And a weak input could miss a limit.
_TIMESTAMP = Range(1.7e9, 1e3)  # Such numbers need the digits of a float64.
TOLERANCE = 1e-2  # Of an output's spread.
ROUNDING = 1e-5  # Of its size.
_NUDGE = 1e-5  # Of each weight. A model that this changes cannot be matched more closely.
_MOST_EAGER_STEPS = 200  # Tracing costs about as much as so many steps.


@dataclass(frozen=True)
class Original:
    """The file as a function, with the inputs and outputs of the Keras model.

    Attributes:
        layout: Its batch is a size that the file takes.
        shapes: Those of the Keras model's outputs.
    """

    session: files.Session
    layout: Layout
    outputs: list[Port]
    shapes: Mapping[str, tuple[int | None, ...]]

    @classmethod
    def of(
        cls, model: keras.Model, session: files.Session, layout: Layout, outputs: list[Port]
    ) -> "Original":
        shapes = {name: tuple(y.shape) for name, y in named_outputs(model).items()}
        if not outputs[1:]:  # Keras may have another name for a lone output, or input.
            outputs = [replace(outputs[0], name=next(iter(shapes)))]
        return cls(session, layout, outputs, shapes)

    def __call__(self, inputs: Arrays) -> dict[str, NDArray[Any]]:
        names = [port.name for port in self.layout.ports if port.axes]
        inputs = inputs if names[1:] else {names[0]: next(iter(inputs.values()))}
        size, count = self.layout.batch, len(next(iter(inputs.values())))
        unread = {name: np.zeros(shape) for name, shape in self.layout.shapes.items()}
        batches = [
            self.session(
                self.layout.feeds(unread | {name: x[rows % count] for name, x in inputs.items()})
            )
            for rows in np.arange(math.ceil(count / size) * size).reshape(-1, size)
        ]
        outputs = {}
        for port, parts in zip(self.outputs, zip(*batches, strict=True), strict=True):
            own = [each or -1 for each in self.shapes[port.name][1:]]
            outputs[port.name] = np.concatenate(
                [_as_in_keras(y, port, (size, *own)) for y in parts]
            )
        return {name: y[:count] for name, y in outputs.items()}


def _as_in_keras(y: NDArray[Any], port: Port, shape: tuple[int, ...]) -> NDArray[Any]:
    with contextlib.suppress(ValueError):
        if port.to_file(arranged := port.from_file(y, shape)).shape == y.shape:
            return arranged
    raise ValueError(f"in Keras, its output {port.name!r} does not have the shape {y.shape}")


def check(
    model: keras.Model, session: files.Session, runs: list[Layout], outputs: list[Port], ends: Ends
) -> Original:
    """Compare them on random inputs: of each layout's sizes, and at the first of several ranges."""
    original, generator = Original.of(model, session, runs[0], outputs), np.random.default_rng(0)
    kinds = {x.name: np.dtype(x.dtype) for x in runs[0].ports if x.name in runs[0].shapes}

    def drawn(ranges: Mapping[str, Range], layout: Layout = runs[0]) -> Arrays:
        return {
            name: _random(generator, shape, kinds[name], ends.id_limits.get(name), ranges[name])
            for name, shape in layout.shapes.items()
        }

    standard = dict.fromkeys(kinds, Range(0, 1))
    expected = standard | ends.expected_ranges()
    loud = {name: Range(x.centre, _LOUD * x.spread) for name, x in expected.items()}
    for name, kind in kinds.items():
        if kind in (np.float64, np.int64, np.int32) and name not in ends.id_limits:
            _check_digits(original, drawn(standard | {name: _TIMESTAMP}), name)
    _compare(model, original, list(map(drawn, (expected, loud, standard))))
    for layout in runs[1:]:
        _compare(model, replace(original, layout=layout), [drawn(expected, layout)])
    return original


def _check_digits(original: Original, inputs: Arrays, name: str) -> None:
    """Keras computes in float32, so the file must give the same if an input is rounded to that."""
    x = inputs[name]
    try:
        exact, rounded = original(inputs), original({**inputs, name: x.astype(np.float32)})
    except ValueError:  # It takes no such large numbers.
        return
    if any(_fault(rounded[port.name], exact[port.name], port) for port in original.outputs):
        raise ValueError(
            f"its input {name!r} is in {x.dtype}, and the outputs can depend on digits that "
            "float32 lacks. Subtract any large offset beforehand, and export it in float32"
        )


def _compare(model: keras.Model, original: Original, batches: list[Arrays]) -> None:
    """Raise an error if the outputs differ. Each batch is judged by its own spread."""
    inputs = {name: np.concatenate([each[name] for each in batches]) for name in batches[0]}
    actual, expected = _outputs(model, inputs), original(inputs)
    nudged: Arrays | None = None
    for port in original.outputs:
        ours, theirs = actual[port.name], expected[port.name]
        if ours.shape != theirs.shape:
            raise ValueError(
                f"in Keras, its output {port.name!r} has the shape {ours.shape[1:]}, and not "
                f"{theirs.shape[1:]}"
            )
        if ours.size:
            _check_finite(ours[:_EXAMPLES], theirs[:_EXAMPLES], port)
        for rows in np.split(np.arange(len(ours)), len(batches)):
            if _fault(ours[rows], theirs[rows], port):
                nudged = nudged or _nudged_outputs(model, inputs)
                if fault := _fault(ours[rows], theirs[rows], port, nudged[port.name][rows]):
                    raise ValueError(f"in Keras, its output {port.name!r} {fault}")


def _outputs(model: keras.Model, inputs: Arrays) -> Arrays:
    given = {k: x.astype("float32" if x.dtype.kind == "f" else "int32") for k, x in inputs.items()}
    is_long = any(x.shape[1:2] > (_MOST_EAGER_STEPS,) for x in given.values())
    is_recurrent = any(
        isinstance(x, keras.layers.RNN | keras.layers.Bidirectional) for x in model.layers
    )
    try:
        with without_tf32():
            outputs = call_by_name(model, given, is_traced=is_long and is_recurrent)
    except Exception as error:  # Each back end has its own for shapes that do not fit.
        raise ValueError(f"the Keras model fails: {files.first_line(error)}") from None
    return {name: as_array(y) for name, y in outputs.items()}


def _nudged_outputs(model: keras.Model, inputs: Arrays) -> Arrays:
    weights, generator = model.get_weights(), np.random.default_rng(0)
    try:
        model.set_weights([x * (1 + _NUDGE * generator.standard_normal(x.shape)) for x in weights])
        return _outputs(model, inputs)
    finally:
        model.set_weights(weights)


def _random(
    generator: np.random.Generator,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    id_limit: int | None,
    scaling: Range,
) -> NDArray[Any]:
    """Every other example is positive, for a logarithm or a root. The second has padding."""
    shape, (centre, spread) = (_EXAMPLES, *shape[1:]), scaling
    is_unscaled = np.ndim(spread) == 0 and not centre
    if id_limit or dtype.kind == "b" or (dtype.kind != "f" and is_unscaled):
        x = generator.integers(id_limit or 2, size=shape)
    else:
        noise = (generator.standard_normal(shape).T * np.resize(_STRENGTHS, _EXAMPLES)).T
        noise[::2] = abs(noise[::2])
        limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        x = np.clip(centre + spread * noise, float(limits.min), float(limits.max))
    if shape[1:] and not np.any(centre):
        x[1, [0, shape[1] // 2, -1]] = 0
    return x.astype(dtype)


def _check_finite(ours: NDArray[Any], theirs: NDArray[Any], port: Port) -> None:
    """For a negative input, ours may be NaN where ONNX Runtime has turned a NaN into a number."""
    if (np.isfinite(theirs) & ~np.isfinite(ours))[::2].any():
        raise ValueError(f"in Keras, its output {port.name!r} is not finite where the file's is")
    if np.isfinite(ours * theirs).mean() < 0.25:
        raise ValueError(
            f"its output {port.name!r} is not finite for random inputs, so it cannot be checked"
        )


def _fault(
    ours: NDArray[Any], theirs: NDArray[Any], port: Port, nudged: NDArray[Any] | None = None
) -> str | None:
    """Say how they differ where both are finite, if that is more than rounding explains."""
    if not (is_finite := np.isfinite(ours) & np.isfinite(theirs)).any():
        return None
    values = theirs[is_finite].astype(np.float64)
    rounding = max(ROUNDING, 4 * float(np.finfo(port.dtype).eps)) if "float" in port.dtype else 0
    allowed = TOLERANCE * values.std() + rounding * abs(values).max() + 1e-6
    if nudged is not None:
        allowed += 2 * np.nan_to_num(abs(nudged - ours)[is_finite], nan=np.inf).max()
    if (error := abs(ours[is_finite] - values).max()) <= allowed:
        return None
    return f"differs from ONNX Runtime's by {error:.2g}, with a spread of {values.std():.2g}"
