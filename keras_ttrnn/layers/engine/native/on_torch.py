"""The bridge to PyTorch."""

from typing import Any

from keras_ttrnn.layers.backend.compat import Tensor, Tensors
from keras_ttrnn.layers.backend.compat import framework as torch
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.engine.native.bridge import Job, TensorDevice
from keras_ttrnn.maths.graph.passes import Buffer, Pass, Shape, run_directly

DEFAULT_KINDS = "cpu", "cuda"


def device_of(tensor: Tensor) -> TensorDevice:
    kind = "rocm" if tensor.is_cuda and torch.version.hip else tensor.device.type
    return TensorDevice(kind, tensor.device.index or 0)


def name_of(device: TensorDevice) -> str:
    is_gpu = device.kind in ("cuda", "rocm")
    return str(torch.cuda.get_device_name(device.number) if is_gpu else device.kind.upper())


def is_never_saved() -> bool:
    return not is_for_export()


def is_for_export() -> bool:
    """`make_fx` records a graph through a dispatch mode."""
    is_recorded = torch.utils._python_dispatch.is_in_torch_dispatch_mode()
    return bool(torch.jit.is_tracing() or torch.compiler.is_compiling() or is_recorded)


def allows_cudnn(sources: Tensors) -> bool:
    return is_never_saved() and not obstacle(sources)


def obstacle(tensors: Tensors) -> str | None:
    if torch._C._are_functorch_transforms_active():
        return "the call is inside a transform of `torch.func`"
    kinds = torch.Tensor, torch.nn.Parameter
    if not all(type(each) in kinds and torch._C._has_storage(each) for each in tensors):
        return "a tensor has no plain memory of its own"
    if torch.autograd.forward_ad._current_level >= 0:
        return "it has no forward mode"
    return None


def prepare() -> None:
    """PyTorch needs nothing compiled but the passes."""


def call(on: TensorDevice, code: Pass, arrays: Tensors, shapes: list[Shape]) -> Tensors:
    first = arrays[0]
    return run_directly(
        code,
        [array.contiguous() for array in arrays],
        shapes,
        empty=first.new_empty,
        locate=lambda tensor: Buffer(tensor.data_ptr(), tensor.numel()),
        threads=min(torch.get_num_threads(), usable_cores()),
        stream=torch.cuda.current_stream(first.device).cuda_stream if first.is_cuda else 0,
    )


def differentiable(job: Job, fixed: Tensors, sources: Tensors) -> Tensors:
    if torch.is_grad_enabled() and any(source.requires_grad for source in sources):
        return list(_Scan.apply(job, fixed, *sources))
    return job.forward(fixed, sources, records=False)[0]


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, job: Job, fixed: Tensors, *sources: Tensor) -> object:
        results, record = job.forward(fixed, list(sources), records=True)
        context.job, context.fixed = job, fixed
        context.save_for_backward(record, *sources)
        return tuple(results)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> object:
        d_results = list(gradients)
        job, fixed, (record, *sources) = context.job, context.fixed, context.saved_tensors
        # The gradient may itself be traced, batched or differentiated.
        is_ordinary = not (is_for_export() or obstacle(d_results) or torch.is_grad_enabled())
        if is_ordinary and job.has_backward():
            to_inputs = sources[0].requires_grad
            return None, None, *job.backward(fixed, sources, record, d_results, to_inputs)
        with torch.enable_grad():  # A view sets each source apart from the rest.
            sources = [source.view_as(source).requires_grad_() for source in sources]
            results = job.plain(fixed, *sources)
        return None, None, *torch.autograd.grad(results, sources, d_results, create_graph=True)
