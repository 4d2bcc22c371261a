"""Choose the engine of a call: generated code, or else cuDNN, or else the back end's operations."""

import contextlib
from collections.abc import Iterator

from keras_ttrnn.layers.backend.compat import BACKEND, framework
from keras_ttrnn.layers.engine import NativeUnavailableError, cudnn, engine, raise_if_native
from keras_ttrnn.layers.engine.contraction import ScanInputs, ScanResult, prepared
from keras_ttrnn.layers.engine.native import scan as native
from keras_ttrnn.layers.engine.native.bridge import TensorDevice, bridge
from keras_ttrnn.maths.graph.recurrence import Cores, Recurrence
from keras_ttrnn.maths.tt.plans import TYPICAL_STEPS, Workload
from keras_ttrnn.maths.tt.shapes import KernelShape

if BACKEND == "tensorflow":
    from keras_ttrnn.layers.engine import xla
    from keras_ttrnn.layers.engine.xla import scan as einsum_scan
else:
    from keras_ttrnn.layers.engine.contraction import portable_scan as einsum_scan

_watchers: list[list[str]] = []


def workload(kernel: KernelShape, batch: int | None, steps: int | None, training: bool) -> Workload:
    """Return the products that `einsum_scan` will compute with a kernel, for the planner."""
    if BACKEND == "tensorflow":
        return xla.workload(kernel, batch, steps, training)
    return Workload.of(batch, steps or TYPICAL_STEPS)


def scan(
    recurrence: Recurrence, cores: Cores, data: ScanInputs, return_sequences: bool, use_cudnn: bool
) -> ScanResult:
    inputs, states = data.inputs, data.states
    device = bridge().device_of(inputs)
    if device.kind == "meta":  # PyTorch is finding shapes, with tensors that hold no numbers.
        return states, [states[0][:, None] + inputs[:, :, :1]] if return_sequences else []
    may_use_cudnn = (
        use_cudnn
        and engine() == "auto"
        and device.kind != "cpu"
        and cudnn.can_run(recurrence, data)
        and bridge().allows_cudnn([inputs, *states, *cores.flat()])
    )
    if native.is_wanted(device):
        try:
            result = native.scan(recurrence, cores, data, return_sequences, device, may_use_cudnn)
            _note("generated C" if device.kind == "cpu" else "generated CUDA", device)
            return result
        except (NativeUnavailableError, OSError) as error:  # The latter is a failed build.
            raise_if_native(error)
    if may_use_cudnn:
        with contextlib.suppress(NotImplementedError):
            result = cudnn.scan(recurrence, cores, data, return_sequences)
            _note("Keras's fused layer", device)
            return result
    _note("the back end's operations", device)
    return einsum_scan(recurrence, prepared(recurrence, cores), data, return_sequences)


@contextlib.contextmanager
def engines_used() -> Iterator[list[str]]:
    """Yield a list that names each engine and device as a layer first runs on it, or is traced."""
    used: list[str] = []
    _watchers.append(used)
    try:
        yield used
    finally:
        _watchers[:] = [each for each in _watchers if each is not used]


def _note(name: str, device: TensorDevice) -> None:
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
