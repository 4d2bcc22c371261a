"""`import_onnx`: trace the file under each guess at its batch axis, until one passes the check."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import onnx

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.internals import source_inputs
from keras_ttrnn.models.carrying import functional, lone_or_all, named_outputs
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.models.importing import checking, embedded, files, layouts
from keras_ttrnn.models.importing.layouts import Layout
from keras_ttrnn.models.importing.walk import UnknownSetting, Walk, check_operators
from keras_ttrnn.models.loading import refuse_pytorch, remember_original
from keras_ttrnn.targets.onnx.runtime import OnnxFunction, OnnxPort, Session, Signature


def import_onnx(
    path: str | os.PathLike[str], fixed: Mapping[str, float] | None = None
) -> keras.Model:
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
            proto, fixed = files.read(Path(path)), dict(fixed or {})
            model = embedded.model_in(proto, fixed)
            return _traced(proto, files.stored_fixed(proto) | fixed) if model is None else model
    except (ValueError, TypeError, OSError) as error:
        message = f"Cannot import {os.fspath(path)!r}: {error}"
        raise ValueError(message if "\n" in message else f"{message.rstrip('.')}.") from None


def _traced(proto: onnx.ModelProto, fixed: Mapping[str, float]) -> keras.Model:
    check_operators(proto, fixed)
    session, failures = Session(proto, files.MAX_SECONDS), []
    for runs in layouts.guesses(proto.graph, fixed, session):
        layout, walk = runs[0], Walk(proto, runs[0])
        try:
            model, outputs = _model(proto.graph, layout, walk)
            signature, names = Signature(layout.ports, outputs), list(named_outputs(model))
            original = OnnxFunction(session, signature, names, layout.batch, layout.zeros())
            fewest = min((x.shape[1] for x in walk.tracer.blocks if x.is_free), default=1)
            runs += layouts.extremes(runs, fewest, walk.limit, session)
            checking.check(model, original, runs, walk.tracer)
            remember_original(model, original)
            return model
        except ValueError as error:
            hint = "" if isinstance(error, files.FixableError) else layouts.length_hint(layout.free)
            failures.append((walk.progress, f"{error}{hint}"))
    _, message = max(failures, key=lambda failure: failure[0])  # The guess that got furthest.
    raise ValueError(message)


def _model(
    graph: onnx.GraphProto, layout: Layout, walk: Walk
) -> tuple[keras.Model, list[OnnxPort]]:
    """Return the model that the walk makes, and the ports of its outputs."""
    tracer = walk.tracer

    def value(port: OnnxPort) -> object:
        if port.axes is not None:
            return tracer.input(port, layout.shapes[port.name], port.name in layout.free)
        if port.value is None:
            return UnknownSetting(port.name)
        return np.full([1] * len(port.shape), port.value, port.dtype)

    names = [tracer.free_name(each.name) for each in graph.output]
    results = walk.outputs({port.name: value(port) for port in layout.ports})
    description = DataDescription({}, name=names[0])
    ends = [description, *(keras.layers.Identity(name=name) for name in names[1:])]
    outputs, ports = {}, []
    for each, result, end in zip(graph.output, results, ends, strict=True):
        y, axes = tracer.output(each.name, result)
        outputs[each.name] = end(y)
        ports.append(dataclasses.replace(layouts.declared(each), axes=axes))
    used = set(map(id, source_inputs(outputs)))
    inputs = {name: x for name, x in tracer.inputs.items() if id(x) in used}
    taken = [x if x.name in inputs else dataclasses.replace(x, axes=None) for x in layout.ports]
    description.add(signature=dataclasses.asdict(Signature(taken, ports)), depth=len(tracer.blocks))
    return functional(lone_or_all(inputs), lone_or_all(outputs), name="imported"), ports
