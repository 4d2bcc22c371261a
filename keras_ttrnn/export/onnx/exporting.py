"""`export_onnx`."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import extras, files
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.precision import in_float32
from keras_ttrnn.export.report import ExportReport, checked_against, checked_target
from keras_ttrnn.maths.graph import streams
from keras_ttrnn.maths.graph.nodes import Rearranged
from keras_ttrnn.maths.graph.schedule import Graph, of_kind
from keras_ttrnn.models.carrying import arranged, as_given
from keras_ttrnn.models.importing.opening import opened
from keras_ttrnn.models.signature import Port, signature_of


def export_onnx(
    model: Any, path: str | os.PathLike[str], streaming: bool = False, *, data: Any = None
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
    target = checked_target(path, ".onnx", model)
    files.refuse_replacing(target, is_ours)
    model = in_float32(opened(model))
    graph, names = lower(model)
    if streaming:
        _check_streaming(graph, names)
    checked, written = (
        (_step_model(model, graph),) * 2 if streaming else _whole_models(model, graph)
    )
    extras.require("onnx", "onnx").checker.check_model(checked, full_check=True)
    files.prepare_folder(target.parent)
    reference = Reference.of(model, graph, None if data is None else ExportData.of(data, model))
    run = functools.partial(_stream if streaming else _run, graph)
    verdict = reference.judge(functools.partial(run, session(checked.SerializeToString())))
    content = written.SerializeToString()
    with files.replacing(target) as draft:
        draft.write_bytes(content)
    return ExportReport(
        target, len(content), *verdict, checked_against=checked_against(model, data)
    )


def is_ours(path: Path) -> bool:
    """Whether `export_onnx` wrote the file."""
    onnx = extras.require("onnx", "onnx")
    from google.protobuf.message import DecodeError  # It comes with the extra.

    try:
        return bool(onnx.load_from_string(path.read_bytes()).producer_name == "keras-ttrnn")
    except DecodeError:
        return False


def onnx_model(model: Any) -> Any:
    """Return the `ModelProto` that `export_onnx` writes, without comparing it with Keras."""
    model = in_float32(model)
    return _whole_models(model, lower(model)[0])[1]


def is_streaming_file(path: Path) -> bool:
    """Whether `export_onnx` wrote it with `streaming=True`."""
    from keras_ttrnn.models.importing import embedded  # These need the extra.
    from keras_ttrnn.models.importing import files as onnx_files

    return embedded.is_stream(onnx_files.read(path))


def _whole_models(model: Any, graph: Graph) -> tuple[Any, Any]:
    """Return the file with its axes in Keras's order, and then the file to write."""
    from keras_ttrnn.export.onnx.models import whole_model  # These need the extra.
    from keras_ttrnn.models.importing.embedded import embed

    fused, signature = lower(model, fuses=True)[0], signature_of(model)
    plain = whole_model(graph, fused)
    written = whole_model(graph, fused, signature) if signature else plain
    embed(written, model)
    return plain, written


def _step_model(model: Any, graph: Graph) -> Any:
    from keras_ttrnn.export.onnx import models  # These need the extra.
    from keras_ttrnn.models.importing.embedded import embed

    if graph.window:
        proto = models.window_model(graph.window, lower(model, fuses=True)[0])
    else:
        proto = models.step_model(graph)
    embed(proto, model, is_stream=True)
    return proto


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


def session(content: bytes, threads: int = 1) -> Any:
    """Return ONNX Runtime's session for a file's content."""
    runtime = extras.require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3  # Errors alone.
    return runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def _run(graph: Graph, model: Any, x: Any) -> Any:
    return as_given(model.run(None, _feeds(graph, model, x)), [y.name for y in graph.outputs])


def _stream(graph: Graph, model: Any, x: Any) -> Any:
    from keras_ttrnn.models.importing.embedded import streamed  # It needs the extra.

    ports = [Port(each.name, "float32", each.shape) for each in model.get_inputs()]
    rows = streamed(functools.partial(model.run, None), ports, _feeds(graph, model, x))
    outputs = zip(graph.outputs, zip(*rows, strict=True), strict=True)
    ends = [np.concatenate(y, 1) if port.node.clock else y[-1] for port, y in outputs]
    return as_given(ends, [y.name for y in graph.outputs])


def _feeds(graph: Graph, model: Any, x: Any) -> dict[str, Any]:
    arrays = arranged(x, [port.name for port in graph.inputs])
    return {
        taken.name: array.astype(np.int32 if "int32" in taken.type else np.float32)
        for taken, array in zip(model.get_inputs(), arrays, strict=False)
    }
