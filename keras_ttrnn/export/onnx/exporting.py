"""`export_onnx`."""

import functools
import os
from typing import Any

import numpy as np

from keras_ttrnn import extras
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import input_shape
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.precision import in_float32
from keras_ttrnn.export.report import ExportReport, checked_target
from keras_ttrnn.graph.nodes import Rearranged
from keras_ttrnn.graph.schedule import of_kind
from keras_ttrnn.output import files


def export_onnx(
    model: Any, path: str | os.PathLike[str], streaming: bool = False, *, data: Any = None
) -> ExportReport:
    """Write `model` as an ONNX file of standard operators, in which cores stay cores.

    It takes any batch and length. It needs the extra `onnx`.

    Args:
        streaming: Write a model of one step, from "input", "state_0", "state_1" and so on to
            "output", "next_state_0" and so on. Start the states at zero.
        data: Examples to measure the error on, as for `export_c`. Default: random ones.
    """
    from keras_ttrnn.export.onnx import writing  # It needs the extra.

    target = checked_target(path, ".onnx")
    model = in_float32(model)
    graph, names = lower(model)
    if streaming and not graph.has_steps:
        raise ValueError("`streaming` needs a model of sequences, and this one takes a vector.")
    obstacle = graph.obstacle_to_streaming()
    if graph.output.clock and graph.output.clock.ratios:  # Not every frame would give an output.
        obstacle = obstacle or of_kind(Rearranged, graph.nodes)[0]
    if streaming and not graph.window and obstacle:
        raise ValueError(
            f"The model cannot stream: layer {names[obstacle.owner]!r} needs the whole sequence."
        )
    files.prepare_folder(target.parent)
    reference = Reference.of(model, graph, data)
    one_step = writing.window_model if graph.window else writing.step_model
    proto = (one_step if streaming else writing.whole_model)(graph, input_shape(model))
    writing.onnx.checker.check_model(proto, full_check=True)
    content = proto.SerializeToString()
    verdict = reference.judge(functools.partial(_stream if streaming else _run, session(content)))
    with files.replacing(target) as draft:
        draft.write_bytes(content)
    return ExportReport(target, len(content), *verdict)


def session(content: bytes, threads: int = 1) -> Any:
    """Return ONNX Runtime's session for a file's content."""
    runtime = extras.require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = threads
    return runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def _run(model: Any, x: Any) -> Any:
    return model.run(None, {"input": _typed(model, x)})[0]


def _stream(model: Any, x: Any) -> Any:
    x, rows = _typed(model, x), []
    states = {s.name: np.zeros((len(x), s.shape[1]), np.float32) for s in model.get_inputs()[1:]}
    for t in range(x.shape[1]):
        row, *after = model.run(None, {"input": x[:, t : t + 1], **states})
        states = dict(zip(states, after, strict=True))
        rows.append(row)
    return np.concatenate(rows, 1) if rows[0].ndim == 3 else rows[-1]


def _typed(model: Any, x: Any) -> Any:
    return x.astype(np.int32 if "int32" in model.get_inputs()[0].type else np.float32)
