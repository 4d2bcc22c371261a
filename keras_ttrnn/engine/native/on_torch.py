"""The bridge to PyTorch."""

import importlib
from collections.abc import Sequence
from typing import Any

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.backend.cores import usable_cores
from keras_ttrnn.c.lanes.passes import Shape, direct_call
from keras_ttrnn.engine.native.job import Job
from keras_ttrnn.engine.native.setting import Obstacle

torch: Any = importlib.import_module("torch")


def stays_here() -> bool:
    return not is_for_export()


def is_for_export() -> bool:
    return bool(torch.jit.is_tracing() or torch.compiler.is_compiling())


def check(sources: list[Tensor]) -> None:
    if any(source.device.type != "cpu" for source in sources):
        raise Obstacle("the tensors are not on the CPU")
    if torch._C._are_functorch_transforms_active():
        raise Obstacle("the call is inside a transform of `torch.func`")
    if any(torch.autograd.forward_ad.unpack_dual(each).tangent is not None for each in sources):
        raise Obstacle("it has no forward mode")


def prepare() -> None:
    """PyTorch needs nothing compiled but the passes."""


def call(address: int, arrays: Sequence[Tensor], results: Sequence[Shape]) -> list[Tensor]:
    direct = direct_call(
        min(torch.get_num_threads(), usable_cores()),
        lambda shape: torch.empty(shape, dtype=torch.float32, device="cpu"),
        lambda tensor: (tensor.data_ptr(), tensor.numel()),
    )
    return direct(address, [array.contiguous() for array in arrays], results)


def differentiable(job: Job, fixed: list[Tensor], sources: list[Tensor]) -> list[Tensor]:
    if torch.is_grad_enabled() and any(source.requires_grad for source in sources):
        return list(_Scan.apply(job, fixed, *sources))
    return job.forward(fixed, sources, records=False)[0]


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, job: Job, fixed: list[Tensor], *sources: Tensor) -> Any:
        results, record = job.forward(fixed, sources, records=True)
        context.job, context.fixed = job, fixed
        context.save_for_backward(record, *sources)
        return tuple(results)

    @staticmethod
    def backward(context: Any, *d_results: Tensor) -> Any:
        job, fixed, (record, *sources) = context.job, context.fixed, context.saved_tensors
        if not torch.is_grad_enabled() and job.has_backward():
            to_inputs = sources[0].requires_grad
            return None, None, *job.backward(fixed, sources, record, d_results, to_inputs)
        with torch.enable_grad():  # A view sets each source apart from the rest.
            sources = [source.view_as(source).requires_grad_() for source in sources]
            results = job.plain(fixed, *sources)
        return None, None, *torch.autograd.grad(results, sources, d_results, create_graph=True)
