"""`import_onnx`."""

import json
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.internals import source_inputs
from keras_ttrnn.models.carrying import functional, lone_or_all
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.models.importing import checking, embedded, files, layouts, opening, refusals
from keras_ttrnn.models.importing.ends import Ends
from keras_ttrnn.models.importing.layouts import Layout
from keras_ttrnn.models.importing.rolling import rolled
from keras_ttrnn.models.importing.walk import Setting, Walk
from keras_ttrnn.models.loading import refuse_pytorch
from keras_ttrnn.models.signature import Port, Signature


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
    if (own := embedded.model_in(proto, fixed)) is not None:
        return own
    stored = next((each.value for each in proto.metadata_props if each.key == files.FIXED), "{}")
    fixed = {**json.loads(stored), **fixed}
    refusals.check_operators(proto, fixed)
    session, failures = files.Session(proto), []
    for runs in layouts.guesses(layouts.inputs_of(proto.graph, fixed), fixed, session):
        ends = Ends(runs[0].batch)
        walk = Walk(proto, ends, rolled(proto, runs[0]))
        try:
            model, outputs = _traced(proto.graph, runs[0], ends, walk)
            fewest = min((x.shape[1] for x in ends.blocks if x.is_free), default=1)
            runs += layouts.extremes(runs, fewest, walk.limit, session)
            opening.remember(model, checking.check(model, session, runs, outputs, ends))
            return model
        except ValueError as error:
            has_advice = re.search("--fix|[Ee]xport (it|the model)", str(error))
            hint = "" if has_advice else runs[0].hint
            failures.append((walk.progress, f"{error}{hint}"))
    raise ValueError(max(failures, key=lambda failure: failure[0])[1])  # The best guess's.


def _traced(graph: Any, layout: Layout, ends: Ends, walk: Walk) -> tuple[keras.Model, list[Port]]:
    def value(port: Port) -> Any:
        if port.axes is not None:
            return ends.enter(port, layout.shapes[port.name], port.name in layout.free)
        if port.value is None:
            return Setting(port.name)
        return np.full(port.shape, port.value, port.dtype)

    names = {each.name: ends.free_name(each.name) for each in graph.output}
    results = walk.outputs({port.name: value(port) for port in layout.ports})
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
    used = set(map(id, source_inputs(outputs)))
    inputs = {name: x for name, x in ends.tensors.items() if id(x) in used}
    taken = [port if port.name in inputs else replace(port, axes=None) for port in layout.ports]
    assert description
    description.add(**Signature(taken, ports).description(), depth=len(ends.blocks))
    return functional(lone_or_all(inputs), lone_or_all(outputs), name="imported"), ports
