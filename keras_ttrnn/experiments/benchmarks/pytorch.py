"""PyTorch's dense layers as a further rival, where PyTorch is installed."""

import importlib
import importlib.util
from collections.abc import Callable
from typing import Any

from keras_ttrnn.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.experiments.benchmarks.timing import race


def against(tt: Callable[[], Any], case: Case, training: bool, seconds: float) -> Row:
    """Return the columns that PyTorch adds to a row: none without it, and empty under a mask."""
    if importlib.util.find_spec("torch") is None:
        return {}
    if case.is_masked:
        return {"torch_ms": None, "torch_speedup": None}
    # A race of its own, since its threads spin on after a call, and slow whoever is next.
    times = race({"tt": tt, "torch": runner(case, training)}, seconds)
    return {"torch_ms": times["torch"].ms, "torch_speedup": times["torch"].ms / times["tt"].ms}


def runner(case: Case, training: bool) -> Callable[[], Any]:
    """Return what `Case.runner` does, for `nn.LSTM` or `nn.GRU` on the CPU."""
    torch = importlib.import_module("torch")
    # TensorFlow's threads do the same. Without it, vanishing gradients slow PyTorch many times.
    torch.set_flush_denormal(True)
    layer = getattr(torch.nn, case.cell.upper())(case.inputs, case.units)
    x = torch.randn(case.steps, case.batch, case.inputs)  # Time first is PyTorch's own order.

    def run() -> Any:
        with torch.inference_mode(not training):
            states = layer(x)[0]
            y = states if case.returns_sequences else states[-1]
            return torch.autograd.grad((y**2).sum(), list(layer.parameters())) if training else y

    return run
