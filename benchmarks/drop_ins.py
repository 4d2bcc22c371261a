"""Time drop-ins against the ONNX files that PyTorch wrote, in ONNX Runtime on one core.

It needs PyTorch. The weights are random, and each model is compressed with no data to a fifth of
its size: speed depends on the sizes alone. The small models are kept in OUT, and used again.
"""

import argparse
import functools
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_ttrnn import files, reporting
from keras_ttrnn.cli.bench.cases import Row
from keras_ttrnn.compression.compress import compress
from keras_ttrnn.export.onnx import onnx_model
from keras_ttrnn.models.importing.importing import import_onnx
from keras_ttrnn.models.loading import load_model
from keras_ttrnn.progress import race
from keras_ttrnn.targets.onnx.runtime import session

_INPUTS, _OUTPUTS, _RATIO = 40, 10, 5
_SECONDS = 0.5
_SIZES = (1, 100), (32, 100), (1, 10)  # The batch and the steps.
_STEP_SIZES = (1, 1), (32, 1)


class Net(NamedTuple):
    """Recurrent layers and then `nn.Linear`, perhaps behind `nn.Conv1d`.

    Attributes:
        is_step: Whether it takes one step, and its states are inputs and outputs.
        rank: It replaces the usual budget.
    """

    cell: str
    units: int
    layers: int = 2
    bidirectional: bool = False
    has_convolution: bool = False
    is_step: bool = False
    rank: int | None = None


NETS = {
    "lstm": Net("LSTM", 128),
    "small_gru": Net("GRU", 32, 1),
    "bidirectional": Net("LSTM", 64, bidirectional=True),
    "convolution": Net("GRU", 96, 1, has_convolution=True),
    "step": Net("LSTM", 128, is_step=True),
    "wide": Net("LSTM", 1024, 1, rank=4),
}


def write(net: Net, path: Path) -> None:
    torch = importlib.import_module("torch")
    torch.manual_seed(0)
    nn, directions = torch.nn, 1 + net.bidirectional
    width = net.units if net.has_convolution else _INPUTS
    options = {"batch_first": True, "bidirectional": net.bidirectional}
    model = nn.Module()
    model.front = nn.Conv1d(_INPUTS, width, 5, padding=2)
    model.cell = getattr(nn, net.cell)(width, net.units, net.layers, **options)
    model.head = nn.Linear(directions * net.units, _OUTPUTS)

    def forward(x: Any, *states: Any) -> Any:
        x = model.front(x.transpose(1, 2)).relu().transpose(1, 2) if net.has_convolution else x
        y, after = model.cell(x, states or None)
        return (model.head(y), *after) if states else model.head(y)

    model.forward, states = forward, ["h", "c"] * net.is_step
    axes = {name: {0: "batch"} if net.is_step else {0: "batch", 1: "steps"} for name in "xy"}
    axes |= {f"{name}{end}": {1: "batch"} for name in states for end in ("", "_next")}
    torch.onnx.export(
        model.eval(),
        (torch.zeros(1, 1, _INPUTS), *(torch.zeros(net.layers, 1, net.units) for _ in states)),
        path,
        input_names=["x", *states],
        output_names=["y", *(f"{name}_next" for name in states)],
        dynamic_axes=axes,
        dynamo=False,
    )


def measure(name: str, out: Path) -> Iterator[Row]:
    net, original, small = NETS[name], out / f"{name}.onnx", out / f"{name}.keras"
    if not small.exists():
        write(net, original)
        model = import_onnx(original)
        budget = None if net.rank else model.count_params() // _RATIO
        compress(model, rank=net.rank, max_params=budget, verbose=False).save(str(small))
    contents = original.read_bytes(), onnx_model(load_model(small)).SerializeToString()
    sessions, generator = list(map(session, contents)), np.random.default_rng(0)
    for batch, steps in _STEP_SIZES if net.is_step else _SIZES:
        shapes = {"x": (batch, steps, _INPUTS)}
        shapes |= dict.fromkeys("hc" * net.is_step, (net.layers, batch, net.units))
        feeds = {x: generator.standard_normal(shape, np.float32) for x, shape in shapes.items()}
        count = max(1, 100 // (batch * steps))  # A single short call would find its caches cold.
        runs = {each: functools.partial(_run, each, feeds, count) for each in sessions}
        before, after = (1000 * x.ms / count for x in race(runs, _SECONDS).values())
        row: Row = {"model": name, "bytes_before": len(contents[0]), "bytes": len(contents[1])}
        row |= {"batch": batch, "steps": steps, "us_before": before, "us": after}
        yield row | {"ratio": after / before}


def _run(model: Any, feeds: dict[str, Any], count: int) -> None:
    for _ in range(count):
        model.run(None, feeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--models", nargs="+", choices=NETS, default=list(NETS))
    options = parser.parse_args()
    files.prepare_folder(options.out)
    rows = [row for name in options.models for row in measure(name, options.out)]
    reporting.show([reporting.table_of_rows(rows)])


if __name__ == "__main__":
    main()
