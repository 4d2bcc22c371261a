"""`export_onnx`. The modules that need the extra `onnx` are imported on first use."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from keras_ttrnn import extras, files
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.report import ExportReport, checked_target
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.graph import streams
from keras_ttrnn.maths.graph.nodes import Rearranged
from keras_ttrnn.maths.graph.schedule import Graph, of_kind
from keras_ttrnn.models.carrying import ByName, given_inputs
from keras_ttrnn.models.copying import in_float32
from keras_ttrnn.models.description import signature_of
from keras_ttrnn.models.loading import opened
from keras_ttrnn.targets.onnx.runtime import PRODUCER, Session

if TYPE_CHECKING:
    from onnx import ModelProto


def export_onnx(
    model: keras.Model | str | os.PathLike[str],
    path: str | os.PathLike[str],
    streaming: bool = False,
    *,
    data: object = None,
) -> ExportReport:
    """Write `model` as an ONNX file of standard operators, which holds its cores and no more.

    It takes any batch and length. It needs the extra `onnx`. One input and one output are
    "input" and "output". Several keep the model's own names and shapes. A model from
    `import_onnx`, compressed or not, has the inputs and outputs of its file. `import_onnx` reads
    the file back.

    Args:
        streaming: Write a model of one step, from "input", "state_0", "state_1" and so on to
            "output", "next_state_0" and so on. Start the states at zero.
        data: Examples to measure the error on, as for `export_c`. Default: random ones.
    """
    target = checked_target(path, ".onnx", model, is_ours)
    model = in_float32(opened(model))
    graph, names = lower(model)
    if streaming:
        _check_streaming(graph, names)
    fused = graph if streaming and not graph.window else lower(model, fuses=True)[0]
    written = _written(model, graph, fused, streaming)
    files.prepare_folder(target.parent)
    reference = Reference.of(model, graph, ExportData.of(data, model, given_inputs(model)))
    run = reference.on_batches(_runner(written, model, graph, fused, streaming))
    return reference.save(target, written.SerializeToString(), reference.judge(run))


def is_ours(path: Path) -> bool:
    """Whether `export_onnx` wrote the file."""
    onnx = extras.require("onnx", "onnx")
    from google.protobuf.message import DecodeError  # It comes with the extra.

    try:
        return bool(onnx.load_from_string(path.read_bytes()).producer_name == PRODUCER)
    except DecodeError:
        return False


def onnx_model(model: keras.Model) -> "ModelProto":
    """Return what `export_onnx` writes, without comparing it with Keras."""
    model = in_float32(model)
    return _written(model, lower(model)[0], lower(model, fuses=True)[0], streaming=False)


def _written(model: keras.Model, graph: Graph, fused: Graph, streaming: bool) -> "ModelProto":
    """`fused` is the same graph, but with the nodes that only ONNX can write."""
    from keras_ttrnn.models.importing.embedded import embed
    from keras_ttrnn.targets.onnx.models import step_model, whole_model

    proto = (
        step_model(graph, fused) if streaming else whole_model(graph, fused, signature_of(model))
    )
    embed(proto, model, streaming)
    return proto


def _runner(
    proto: "ModelProto", model: keras.Model, graph: Graph, fused: Graph, streaming: bool
) -> ByName:
    from keras_ttrnn.models.importing.embedded import as_function, declared_ports
    from keras_ttrnn.targets.onnx.models import whole_model

    if signature_of(model) and not streaming:  # Its own ports may round, or fix the batch size.
        proto = whole_model(graph, fused)
    extras.require("onnx", "onnx").checker.check_model(proto, full_check=True)
    return as_function(Session(proto, None), declared_ports(proto), model, streaming)


def _check_streaming(graph: Graph, layers: dict[str, str]) -> None:
    if not graph.clock:
        raise ValueError("`streaming` needs a model of sequences, and this one takes a vector.")
    if len(graph.clocks) > 1:
        raise ValueError("The model cannot stream: its inputs may differ in length.")
    obstacle, reason = streams.obstacle(graph), "needs the whole sequence"
    if not obstacle and (ahead := streams.looking_ahead(graph)):
        obstacle, reason = ahead[0], "reads steps that are yet to come. Only C streams with a delay"
    if not obstacle and any(y.node.clock and y.node.clock.changes for y in graph.outputs):
        obstacle = of_kind(Rearranged, graph.nodes)[0]
        reason = "leaves some frames without an output"
    if obstacle and not graph.window:
        layer = layers.get(obstacle.owner, "input")
        raise ValueError(f"The model cannot stream: layer {layer!r} {reason}.")
