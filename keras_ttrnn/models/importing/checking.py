"""Compare an imported model with its file, as ONNX Runtime runs that, on random inputs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.layers.backend.devices import without_tf32
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.models.carrying import call_by_name
from keras_ttrnn.models.importing.files import FixableError
from keras_ttrnn.models.importing.layouts import Layout
from keras_ttrnn.models.importing.views import InputRange, Tracer
from keras_ttrnn.targets.onnx.runtime import Arrays, OnnxFunction, first_line

_EXAMPLES = 8  # Of each kind.
_STRENGTHS = 1, 0.3, 0.05  # Strong inputs alone could saturate a model, and hide a fault.
_LOUD = 30  # Weak ones alone could miss a clipping.
_TIMESTAMP = InputRange(1.7e9, 1e3)  # Such numbers need the digits of a float64.
_TOLERANCE = 1e-2  # Of an output's spread.
_ROUNDING = 1e-5  # Of its size.
_NUDGE = 1e-5  # Of each weight. What this does to the outputs shows how rounding is magnified.
_MOST_EAGER_STEPS = 200  # Tracing costs about as much as so many steps.


def check(model: keras.Model, original: OnnxFunction, runs: list[Layout], tracer: Tracer) -> None:
    """Compare them at the sizes of each layout, and at the first with inputs of several ranges."""
    generator = np.random.default_rng(0)
    kinds = {x.name: np.dtype(x.dtype) for x in runs[0].ports if x.name in runs[0].shapes}

    def drawn(ranges: Mapping[str, InputRange], layout: Layout = runs[0]) -> Arrays:
        return {
            name: _random(generator, shape, kinds[name], tracer.id_limits.get(name), ranges[name])
            for name, shape in layout.shapes.items()
        }

    standard = dict.fromkeys(kinds, InputRange(0, 1))
    expected = standard | tracer.expected_ranges()
    loud = {name: InputRange(x.centre, _LOUD * x.spread) for name, x in expected.items()}
    for name, kind in kinds.items():
        if kind in (np.float64, np.int64, np.int32) and name not in tracer.id_limits:
            _check_digits(original, drawn(standard | {name: _TIMESTAMP}), name)
    compare(model, original, list(map(drawn, (expected, loud, standard))))
    for layout in runs[1:]:
        compare(model, replace(original, batch=layout.batch), [drawn(expected, layout)])


def _check_digits(original: OnnxFunction, inputs: Arrays, name: str) -> None:
    """Keras computes in float32, so the file must give the same if an input is rounded to that."""
    x = inputs[name]
    try:
        exact, rounded = original(inputs), original({**inputs, name: x.astype(np.float32)})
    except ValueError:  # It takes no such large numbers.
        return
    if any(_fault(rounded[y], exact[y], port.dtype) for y, port in original.outputs.items()):
        raise FixableError(
            f"its input {name!r} is in {x.dtype}, and the outputs can depend on digits that "
            "float32 lacks. Subtract any large offset beforehand, and export it in float32"
        )


def compare(
    model: keras.Model, original: OnnxFunction, batches: list[Arrays], needs_finite: bool = True
) -> None:
    """Raise a `ValueError` if the outputs differ. Each batch is judged by its own spread."""
    inputs = {name: np.concatenate([each[name] for each in batches]) for name in batches[0]}
    actual, expected = _outputs(model, inputs), original(inputs)
    nudged: Arrays | None = None
    for name, port in original.outputs.items():
        ours, theirs, subject = actual[name], expected[name], f"in Keras, its output {name!r}"
        if ours.shape != theirs.shape:
            raise ValueError(f"{subject} has the shape {ours.shape[1:]}, not {theirs.shape[1:]}")
        if ours.size and needs_finite:
            _check_finite(ours[:_EXAMPLES], theirs[:_EXAMPLES], name)
        for rows in np.split(np.arange(len(ours)), len(batches)):
            if _fault(ours[rows], theirs[rows], port.dtype):
                nudged = nudged or _nudged_outputs(model, inputs)
                if fault := _fault(ours[rows], theirs[rows], port.dtype, nudged[name][rows]):
                    raise ValueError(f"{subject} {fault}")


def _outputs(model: keras.Model, inputs: Arrays) -> Arrays:
    given = {k: x.astype("float32" if x.dtype.kind == "f" else "int32") for k, x in inputs.items()}
    is_long = any(x.shape[1:2] > (_MOST_EAGER_STEPS,) for x in given.values())
    recurrent = [layer for layer in all_layers(model) if isinstance(layer, keras.layers.RNN)]
    try:
        with without_tf32():
            outputs = call_by_name(model, given, is_traced=is_long and bool(recurrent))
    except Exception as error:  # Each back end has its own for shapes that do not fit.
        raise ValueError(f"the Keras model fails: {first_line(error)}") from None
    for layer in (each for each in recurrent if each.stateful):
        layer.reset_states()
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
    dtype: np.dtype,
    id_limit: int | None,
    scaling: InputRange,
) -> np.ndarray:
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


def _check_finite(ours: np.ndarray, theirs: np.ndarray, name: str) -> None:
    """For a negative input, ours may be NaN where ONNX Runtime has turned a NaN into a number."""
    if (np.isfinite(theirs) & ~np.isfinite(ours))[::2].any():
        raise ValueError(f"in Keras, its output {name!r} is not finite where the file's is")
    if np.isfinite(ours * theirs).mean() < 0.25:
        raise ValueError(
            f"its output {name!r} is not finite on random inputs, so cannot be checked"
        )


def _fault(
    ours: np.ndarray, theirs: np.ndarray, dtype: str, nudged: np.ndarray | None = None
) -> str | None:
    """Say how they differ where both are finite, if that is more than rounding explains."""
    if not (is_finite := np.isfinite(ours) & np.isfinite(theirs)).any():
        return None
    values = theirs[is_finite].astype(np.float64)
    rounding = max(_ROUNDING, 4 * float(np.finfo(dtype).eps)) if "float" in dtype else 0
    allowed = _TOLERANCE * values.std() + rounding * abs(values).max() + 1e-6
    if nudged is not None:
        allowed += 2 * np.nan_to_num(abs(nudged - ours)[is_finite], nan=np.inf).max()
    if (error := abs(ours[is_finite] - values).max()) <= allowed:
        return None
    return f"differs from ONNX Runtime's by {error:.2g}, with a spread of {values.std():.2g}"
