"""Choose the loop over time: generated code, or else cuDNN, or else the back end's operations."""

import contextlib
from collections.abc import Iterator

from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, framework
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine import cudnn as fused
from keras_ttrnn.layers.engine import engine, falling_back
from keras_ttrnn.layers.engine.contraction import Cores, prepared
from keras_ttrnn.layers.engine.native import scan as native
from keras_ttrnn.layers.engine.native.bridge import Device, bridge
from keras_ttrnn.maths.graph.recurrence import Recurrence

if BACKEND == "tensorflow":
    from keras_ttrnn.layers.engine.xla.scan import scan as own_scan
    from keras_ttrnn.layers.engine.xla.tiling import workload as workload
else:
    from keras_ttrnn.layers.engine.portable import scan as own_scan
    from keras_ttrnn.layers.engine.portable import workload as workload

_watchers: list[list[str]] = []


def scan(
    recurrence: Recurrence,
    cores: Cores,
    inputs: Tensor,
    states: list[Tensor],
    use_cudnn: bool = True,
    **options: Tensor,
) -> tuple[list[Tensor], list[Tensor]]:
    """Return what `portable.scan` does. Each engine prepares the cores in its own way."""
    device = bridge().device_of(inputs)
    if device.kind == "meta":  # PyTorch is finding shapes, with tensors that hold no numbers.
        outputs = states[0][:, None] + inputs[:, :, :1]
        return states, [outputs] if options["return_sequences"] else []
    may_fuse = (
        use_cudnn
        and engine() == "auto"
        and device.kind != "cpu"
        and fused.serves(recurrence, ops.dtype(inputs), options["state_dropout"])
        and bridge().allows_cudnn([inputs, *states, *cores.flat()])
    )
    if native.is_wanted(device):
        with falling_back():
            made = native.scan(device, recurrence, cores, inputs, states, may_fuse, **options)
            _note("generated C" if device.kind == "cpu" else "generated CUDA", device)
            return made
    if may_fuse:
        with contextlib.suppress(NotImplementedError):
            made = fused.scan(recurrence, cores, inputs, states, **options)
            _note("Keras's fused layer", device)
            return made
    _note("the back end's operations", device)
    final, outputs = own_scan(recurrence, prepared(recurrence, cores), inputs, states, **options)
    return final, outputs


@contextlib.contextmanager
def engines_used() -> Iterator[list[str]]:
    """Yield a list that names each engine and device as a layer first runs on it, or is traced."""
    used: list[str] = []
    _watchers.append(used)
    try:
        yield used
    finally:
        _watchers[:] = [each for each in _watchers if each is not used]


def _note(name: str, device: Device) -> None:
    if not _watchers or _is_finding_shapes():
        return
    line = f"{name} on {'the CPU' if device.kind == 'cpu' else bridge().name_of(device)}"
    for used in _watchers:
        if line not in used:
            used.append(line)


def _is_finding_shapes() -> bool:
    """On TensorFlow, Keras does that in a graph that never runs."""
    graph = framework.compat.v1.get_default_graph() if BACKEND == "tensorflow" else None
    return "scratch_graph" in getattr(graph, "name", "")


if BACKEND == "tensorflow":  # Disable AutoGraph, which would convert the code generator.
    scan = framework.autograph.experimental.do_not_convert(scan)
