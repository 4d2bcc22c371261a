"""`import_onnx`."""

import json
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.backend.devices import without_tf32
from keras_ttrnn.backend.ops import as_array, ops
from keras_ttrnn.importing import files, layouts
from keras_ttrnn.importing.ends import Ends
from keras_ttrnn.importing.layouts import Layout
from keras_ttrnn.importing.walk import Setting, Walk, check_operators
from keras_ttrnn.models.carrying import call_by_name, functional
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.models.loading import refuse_pytorch
from keras_ttrnn.models.signature import Port, Signature, signature_of

_EXAMPLES = 8
_STRENGTHS = 1, 0.3, 0.05  # A model that the first saturates could hide a fault.
_TOLERANCE = 1e-2  # Of an output's spread.
_ROUNDING = 1e-5  # Of its size.


def import_onnx(path: str | os.PathLike[str], fixed: Mapping[str, float] | None = None) -> Any:
    """Read an ONNX file as an uncompiled, functional Keras model. It needs the extra `onnx`.

    The model is checked against ONNX Runtime. It has the file's names: several inputs or outputs
    are dicts. Each has the batch as its first axis, and any free length as its second.
    `export_onnx` restores the file's own order.

    Args:
        fixed: By name, the size of a free axis, or the value of an input that is a single number,
            such as `{"sr": 16000}`. The error says when one is needed.

    Raises:
        ValueError: If the file is damaged, is over 1 GiB, or does what no layer can.
    """
    refuse_pytorch(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Layer .* was passed an input with a mask")
            return _imported(Path(path), dict(fixed or {}))
    except (ValueError, TypeError, OSError) as error:
        message = f"Cannot import {os.fspath(path)!r}: {error}"
        raise ValueError(message if "\n" in message else f"{message.rstrip('.')}.") from None


def _imported(path: Path, fixed: dict[str, Any]) -> Any:
    proto = files.read(path)
    if proto.producer_name == "keras-ttrnn" and any(x.op_type == "Scan" for x in proto.graph.node):
        raise ValueError(
            "it is our own export of whole sequences, which cannot be read back. Use the model "
            "that it was written from, such as `compress --out small.keras` gives"
        )
    check_operators(proto.graph)
    stored = next((each.value for each in proto.metadata_props if each.key == files.FIXED), "{}")
    fixed = {**json.loads(stored), **fixed}
    session, failures = files.Session(proto), []
    for runs in layouts.guesses(layouts.inputs_of(proto.graph, fixed), fixed, session):
        ends = Ends(runs[0].batch)
        walk = Walk(proto, ends)
        try:
            model = _traced(proto.graph, runs[0], ends, walk)
            for layout in runs:
                _check(model, layout, ends.id_limits, session)
            return model
        except ValueError as error:
            hint = "" if "--fix" in str(error) else runs[0].hint
            failures.append((walk.progress, f"{error}{hint}"))
    raise ValueError(max(failures, key=lambda failure: failure[0])[1])  # The best guess's.


def _traced(graph: Any, layout: Layout, ends: Ends, walk: Walk) -> Any:
    def value(port: Port) -> Any:
        if port.axes is not None:
            return ends.enter(port, layout.shapes[port.name], port.name in layout.free)
        if port.value is None:
            return Setting(port.name)
        return np.full(port.shape, port.value, port.dtype)

    names = {each.name: ends.free_name(each.name) for each in graph.output}
    results = walk.run(graph, {port.name: value(port) for port in layout.ports})
    outputs, ports, description = {}, [], None
    for each, result in zip(graph.output, results, strict=True):
        y, axes = ends.leave(each.name, result)
        ports.append(replace(layouts.declared(each), axes=axes))
        name = names[each.name]
        if description is None:
            description = DataDescription({}, name=name)
            outputs[each.name] = description(y)
        else:
            outputs[each.name] = keras.layers.Identity(name=name)(y)
    used = {id(x) for y in outputs.values() for x in keras.utils.get_source_inputs(y)}
    inputs = {name: x for name, x in ends.tensors.items() if id(x) in used}
    taken = [port if port.name in inputs else replace(port, axes=None) for port in layout.ports]
    assert description
    description.add(**Signature(taken, ports).description())
    return functional(_lone_or_all(inputs), _lone_or_all(outputs), name="imported")


def _lone_or_all(tensors: dict[str, Any]) -> Any:
    return tensors if len(tensors) > 1 else next(iter(tensors.values()))


def _check(
    model: Any, layout: Layout, id_limits: Mapping[str, int], session: files.Session
) -> None:
    """Keras takes all the examples at once, where the file may take only one batch size."""
    signature, generator = signature_of(model), np.random.default_rng(0)
    assert signature
    count, dtypes = math.ceil(_EXAMPLES / layout.batch), {x.name: x.dtype for x in layout.ports}
    x = {
        name: _random(
            generator, (count * layout.batch, *shape[1:]), dtypes[name], id_limits.get(name)
        )
        for name, shape in layout.shapes.items()
    }
    batches = [
        {name: np.split(each, count)[index] for name, each in x.items()} for index in range(count)
    ]
    expected = zip(*(session(layout.feeds(batch)) for batch in batches), strict=True)
    try:
        with without_tf32():
            actual = call_by_name(model, {name: ops.convert_to_tensor(y) for name, y in x.items()})
    except Exception as error:  # Each back end has its own for shapes that do not fit.
        raise ValueError(f"the Keras model fails: {files.first_line(error)}") from None
    for port, theirs in zip(signature.outputs, expected, strict=True):
        y = as_array(actual[port.name])
        is_positive = np.broadcast_to(np.arange(len(y)) % 2 == 0, y.T.shape).T
        ours, must = (
            np.stack(list(map(port.to_file, np.split(each, count)))) for each in (y, is_positive)
        )
        rounding = (
            max(_ROUNDING, 4 * float(np.finfo(port.dtype).eps)) if "float" in port.dtype else 0
        )
        if fault := _fault(ours, np.stack(theirs).astype(np.float64), must, rounding):
            raise ValueError(f"in Keras, its output {port.name!r} {fault}")


def _random(generator: Any, shape: tuple[int, ...], dtype: str, id_limit: int | None) -> Any:
    """Every other example is positive, for a logarithm or a root. The second has padding."""
    if id_limit or np.dtype(dtype).kind != "f":
        x = generator.integers(id_limit or 2, size=shape)
    else:
        x = (generator.standard_normal(shape).T * np.resize(_STRENGTHS, shape[0])).T
        x[::2] = abs(x[::2])
    if shape[1:]:
        x[1, [0, shape[1] // 2, -1]] = 0
    return x.astype(dtype).astype("float32" if np.dtype(dtype).kind == "f" else "int32")


def _fault(ours: Any, theirs: Any, must: Any, rounding: float) -> str | None:
    """Outside `must`, ours may be NaN where ONNX Runtime has turned a NaN into a number."""
    if ours.shape != theirs.shape:
        return f"has the shape {ours.shape[1:]}, and not {theirs.shape[1:]}"
    if not ours.size:
        return None
    is_finite = np.isfinite(ours) & np.isfinite(theirs)
    if (must & np.isfinite(theirs) & ~is_finite).any():
        return "is not finite where ONNX Runtime's is"
    if is_finite.mean() < 0.25:
        return "is not finite for random inputs, so it cannot be checked"
    error, values = abs(ours[is_finite] - theirs[is_finite]).max(), theirs[is_finite]
    if error > _TOLERANCE * values.std() + rounding * abs(values).max() + 1e-6:
        return f"differs from ONNX Runtime's by {error:.2g}, with a spread of {values.std():.2g}"
    return None
