"""A layer's work on the GPU alone, against cuDNN's. Both are replayed as CUDA graphs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.layers.backend.compat import BACKEND, Tensor
from keras_ttrnn.layers.backend.compat import framework as torch
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.progress import race

_REPLAYS = 10  # Between two waits for the card.


def lacks() -> str | None:
    has_card = BACKEND == "torch" and torch.cuda.is_available()
    return None if has_card else "an NVIDIA GPU, and KERAS_BACKEND=torch."


def measure(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the time for the outputs of every step, and the gradients of the weights."""
    x, layer = case.sequences(), replace(case, returns_sequences=True).tt_layer()
    layer.build(x.shape)
    with engines_used() as engines:
        rivals = {"tt": _replaying(layer, x, [weight.value for weight in layer.trainable_weights])}
    for name in ("float16", "float32"):
        dtype = getattr(torch, name)
        dense = getattr(torch.nn, case.cell.upper())(case.inputs, case.units).to(x.device, dtype)
        time_first = x.transpose(0, 1).contiguous().to(dtype)
        rivals[name] = _replaying(lambda x, f=dense: f(x)[0], time_first, list(dense.parameters()))
    ms = {name: timing.ms / _REPLAYS for name, timing in race(rivals, seconds).items()}
    yield {
        "case": case.name,
        "cell": case.cell,
        **{f"{name}_ms": value for name, value in ms.items()},
        **{f"{name}_speedup": ms[name] / ms["tt"] for name in ("float16", "float32")},
        "engine": ", ".join(engines),
    }


def _replaying(
    layer: Callable[..., Tensor], x: Tensor, weights: Sequence[Tensor]
) -> Callable[[], None]:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        d_outputs = torch.randn_like(layer(x))
        torch.autograd.grad(layer(x), weights, d_outputs)
    with torch.cuda.graph(graph, stream=stream):
        torch.autograd.grad(layer(x), weights, d_outputs)

    def replay(held: object = (layer, x, d_outputs)) -> None:  # The graph has only their addresses.
        for _ in range(_REPLAYS):
            graph.replay()
        torch.cuda.synchronize()

    return replay
