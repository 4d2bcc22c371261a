"""The dense layers of PyTorch and ONNX Runtime, as further rivals where they are installed."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_ttrnn import extras
from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.export.onnx.exporting import session
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.progress import race


def against(tt: Callable[[], Any], case: Case, training: bool, seconds: float) -> Row:
    """Return two columns for each peer that is installed. They are empty where it cannot run."""
    peers: dict[str, Any] = {}
    if importlib.util.find_spec("torch"):
        peers["torch"] = functools.partial(torch_runner, case, training)
    if has_onnx():
        peers["onnx"] = None if training else functools.partial(onnx_runner, case, usable_cores())
    row: Row = {}
    for name, runner in peers.items():
        row |= {f"{name}_ms": None, f"{name}_speedup": None}
        if runner and not case.is_masked:
            # A race of its own, since its threads spin on after a call, and slow whoever is next.
            ours, theirs = race({"tt": tt, name: runner()}, seconds).values()
            row |= {f"{name}_ms": theirs.ms, f"{name}_speedup": theirs.ms / ours.ms}
    return row


def torch_runner(case: Case, training: bool) -> Callable[[], Any]:
    """Return what `Case.runner` does, for `nn.LSTM` or `nn.GRU` on the CPU."""
    torch = importlib.import_module("torch")
    # TensorFlow's threads do the same. Without it, vanishing gradients slow PyTorch many times.
    torch.set_flush_denormal(True)
    layer = getattr(torch.nn, case.cell.upper())(case.inputs, case.units)
    x = torch.randn(case.steps, case.batch, case.inputs)  # Time first is PyTorch's own order.
    optimizer = torch.optim.Adam(layer.parameters(), fused=True)

    def outputs() -> Any:
        states = layer(x)[0]
        return states if case.returns_sequences else states[-1]

    def step() -> None:
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(outputs(), y).backward()
        optimizer.step()

    y = 0.1 * torch.randn(*[case.steps] * case.returns_sequences, case.batch, case.units)
    return step if training else torch.inference_mode()(outputs)


def has_onnx() -> bool:
    return all(map(importlib.util.find_spec, ("onnx", "onnxruntime")))


def onnx_runner(case: Case, threads: int) -> Callable[[], Any]:
    feed = {"x": np.ascontiguousarray(ops.convert_to_numpy(case.sequences()).swapaxes(0, 1))}
    return functools.partial(session(_onnx_file(case), threads).run, None, feed)


def _onnx_file(case: Case) -> Any:
    """Return a file of ONNX's own LSTM or GRU operator, which is ONNX Runtime's fastest form."""
    onnx, generator = extras.require("onnx", "onnx"), np.random.default_rng(0)
    rows = case.units * (4 if case.cell == "lstm" else 3)
    shapes = {"w": (1, rows, case.inputs), "r": (1, rows, case.units), "b": (1, 2 * rows)}
    weights = [
        onnx.numpy_helper.from_array(generator.normal(0, 0.03, shape).astype("float32"), name)
        for name, shape in shapes.items()
    ]
    form = {"linear_before_reset": 1} if case.cell == "gru" else {}
    outputs = ["y"] if case.returns_sequences else ["", "y"]
    node = onnx.helper.make_node(
        case.cell.upper(), ["x", *shapes], outputs, hidden_size=case.units, **form
    )
    x, y = (onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in "xy")
    graph = onnx.helper.make_graph([node], "dense", [x], [y], weights)
    versions = {"ir_version": 8, "opset_imports": [onnx.helper.make_opsetid("", 17)]}
    return onnx.helper.make_model(graph, **versions).SerializeToString()
