"""What is measured: a size of problem, and the layers that compete on it."""

import contextlib
import functools
import importlib
import importlib.util
import itertools
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np

from keras_ttrnn import extras
from keras_ttrnn.layers import GATED_LAYERS
from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, keras
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.progress import race
from keras_ttrnn.targets.onnx.runtime import session

# JAX always compiles with XLA, and PyTorch never does.
DENSE_FORMS = ("plain", "xla") if BACKEND == "tensorflow" else ("plain",)

Row = dict[str, Any]  # Of a table of results, by column.

_MAX_DENSE_VALUES = 2**29


@dataclass(frozen=True)
class Case:
    name: str
    inputs: int
    units: int
    steps: int
    batch: int
    rank: int
    cores: int = 2
    layout: str = "merged"
    cell: str = "lstm"
    is_masked: bool = False
    returns_sequences: bool = False
    factoring: str = "balanced"
    recurrent_factoring: str | None = None
    recurrent_rank: int | None = None

    def check(self) -> None:
        """Refuse sizes that either layer could not run."""
        self.tt_layer()
        width = self.inputs + 4 * self.units
        values = (self.batch * self.steps + 4 * self.units) * width
        if values > _MAX_DENSE_VALUES:
            raise ValueError(
                f"The dense layer would need about {values:,} weights and activations, over the "
                f"limit of {_MAX_DENSE_VALUES:,}. Choose smaller sizes."
            )

    def row(self, **figures: object) -> Row:
        return {"case": self.name, "cell": self.cell, **figures}

    def tt_layer(self) -> keras.layers.Layer:
        names = ("cores", "rank", "layout", "factoring", "recurrent_factoring", "recurrent_rank")
        sizes = {name: getattr(self, name) for name in names}
        return GATED_LAYERS[self.cell](self.units, **sizes, return_sequences=self.returns_sequences)

    def dense_layer(self) -> keras.layers.Layer:
        return GATED_LAYERS[self.cell].twin(self.units, return_sequences=self.returns_sequences)

    def sequences(self) -> Tensor:
        return _normal((self.batch, self.steps, self.inputs))

    def runner(self, form: str, training: bool) -> Callable[[], object]:
        """Return a function that runs one batch. `form` is "tt", or one of `DENSE_FORMS`."""
        return runner(*self.model_and_inputs(form), training, form == "xla")

    def model_and_inputs(self, form: str) -> tuple[keras.Model, Tensor]:
        x, layers = self.sequences(), [self.tt_layer() if form == "tt" else self.dense_layer()]
        if self.is_masked:
            lengths = np.linspace(self.steps, self.steps / 2, self.batch).round()
            x *= ops.convert_to_tensor(
                np.arange(self.steps)[:, None] < lengths[:, None, None], "float32"
            )
            layers.insert(0, keras.layers.Masking())
        model = keras.Sequential([keras.Input((self.steps, self.inputs), self.batch), *layers])
        return model, x


SPEAKER = Case("speaker", inputs=40, units=768, steps=160, batch=64, rank=2)
UTTERANCE = Case("one utterance", inputs=40, units=768, steps=160, batch=1, rank=2)
_MIXED = functools.partial(
    Case, rank=8, factoring="low_rank", recurrent_factoring="balanced", recurrent_rank=2
)
STANDARD = (
    SPEAKER,
    Case("MNIST", inputs=1, units=256, steps=784, batch=64, rank=4),
    Case("Table 1", inputs=4096, units=512, steps=160, batch=32, rank=2),
    UTTERANCE,
    Case("small", inputs=16, units=64, steps=50, batch=32, rank=4),
)
KINDS = (
    replace(SPEAKER, name="low rank, 16", factoring="low_rank", rank=16),
    _MIXED("mixed, 64 units", inputs=40, units=64, steps=50, batch=32),
    _MIXED("mixed", inputs=40, units=768, steps=160, batch=64),
)
VARIANTS = (
    *KINDS,
    replace(SPEAKER, name="3 cores", cores=3),
    replace(SPEAKER, name="gate_core", layout="gate_core"),
    replace(SPEAKER, name="per_gate", layout="per_gate"),
    replace(SPEAKER, name="masked", is_masked=True),
    replace(SPEAKER, name="return_sequences", returns_sequences=True),
)
MAP = tuple(
    Case(f"{units} units, rank {rank}", inputs=40, units=units, steps=64, batch=32, rank=rank)
    for units, rank in itertools.product((64, 128, 256, 512, 1024), (2, 4, 8, 16))
)
ON_A_DEVICE = tuple(
    Case(f"{units} units, rank {rank}, batch {batch}", 40, units, steps, batch, rank)
    for batch, steps in ((1, 1000), (64, 160))
    for units, rank in ((64, 4), (256, 4), (768, 2))
)
VARYING = Case("varying", inputs=40, units=512, steps=240, batch=64, rank=4)
PLAN_GRID = tuple(
    Case("grid", inputs=40, units=units, steps=32, batch=batch, rank=rank)
    for units, rank, batch in itertools.product((64, 256, 1024), (1, 4, 16), (1, 16, 256))
)
ON_A_GPU = *STANDARD, replace(SPEAKER, name="speaker, batch 640", batch=640)


def runner(
    model: keras.Model, x: Tensor, training: bool, jit_compile: bool = False
) -> Callable[[], object]:
    """Return Keras's `predict_on_batch`, or its `train_on_batch` with Adam, on one batch."""
    model = compiled(model, jit_compile)
    if not training:
        return functools.partial(model.predict_on_batch, x)
    return functools.partial(model.train_on_batch, x, targets(model, x))


def compiled(model: keras.Model, jit_compile: bool = False) -> keras.Model:
    """Return a model of the same layers that has an optimizer and traced functions of its own."""
    model = keras.models.clone_model(model, clone_function=lambda layer: layer)
    model.compile("adam", "mse", **({"jit_compile": True} if jit_compile else {}))
    return model


def targets(model: keras.Model, x: Tensor) -> Tensor:
    return 0.1 * _normal((len(x), *model.output_shape[1:]))


@contextlib.contextmanager
def processes(count: int, **environment: str) -> Iterator[ProcessPoolExecutor]:
    """Yield a pool that runs each job in a new process, so that no job sees another's memory."""
    context = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, environment),
        ProcessPoolExecutor(count, context, max_tasks_per_child=1) as pool,
    ):
        yield pool


def _normal(shape: tuple[int, ...]) -> Tensor:
    return ops.convert_to_tensor(np.random.default_rng(0).standard_normal(shape, np.float32))


def against_peers(tt: Callable[[], object], case: Case, training: bool, seconds: float) -> Row:
    """Time PyTorch and ONNX Runtime, if installed. Columns are empty where one cannot run."""
    row: Row = {}
    for name, is_installed in (("torch", importlib.util.find_spec("torch")), ("onnx", has_onnx())):
        if not is_installed:
            continue
        row |= {f"{name}_ms": None, f"{name}_speedup": None}
        if case.is_masked or (name == "onnx" and training):
            continue
        peer = (
            _torch_runner(case, training) if name == "torch" else onnx_runner(case, usable_cores())
        )
        # Each has its own race, since its threads spin after a call and would slow the next rival.
        ours, theirs = race({"tt": tt, name: peer}, seconds).values()
        row |= {f"{name}_ms": theirs.ms, f"{name}_speedup": theirs.ms / ours.ms}
    return row


def compared(dense_ms: float, tt_ms: float) -> Row:
    return {"dense_ms": dense_ms, "tt_ms": tt_ms, "speedup": dense_ms / tt_ms}


def _torch_runner(case: Case, training: bool) -> Callable[[], object]:
    """Return what `Case.runner` does, for `nn.LSTM` or `nn.GRU` on the CPU."""
    torch = importlib.import_module("torch")
    # TensorFlow's threads do the same. Without it, vanishing gradients slow PyTorch many times.
    torch.set_flush_denormal(True)
    layer = getattr(torch.nn, case.cell.upper())(case.inputs, case.units)
    x = torch.randn(case.steps, case.batch, case.inputs)  # Time first is PyTorch's own order.
    optimizer = torch.optim.Adam(layer.parameters(), fused=True)

    def outputs() -> Tensor:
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


def onnx_runner(case: Case, threads: int) -> Callable[[], object]:
    feed = {"x": np.ascontiguousarray(ops.convert_to_numpy(case.sequences()).swapaxes(0, 1))}
    return functools.partial(session(_onnx_file(case), threads).run, None, feed)


def _onnx_file(case: Case) -> bytes:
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
    return bytes(onnx.helper.make_model(graph, **versions).SerializeToString())
