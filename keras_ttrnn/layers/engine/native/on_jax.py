"""The bridge to JAX, through XLA's foreign function interface and its buffer callbacks."""

import functools
import importlib
import importlib.util
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.engine import Obstacle
from keras_ttrnn.layers.engine.native.bridge import Device, Job
from keras_ttrnn.layers.engine.native.keras_steps import callers, is_in_keras_step
from keras_ttrnn.maths.graph.passes import Buffer, Launch, Pass, Shape
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.targets.c.syntax import fixed_c

jax: Any = importlib.import_module("jax")

DEFAULT_KINDS = "cpu", "cuda"
_TARGET = "keras_ttrnn_pass"
_DLPACK_CUDA = 2
_CALLBACKS = "jax.experimental.buffer_callback"


def device_of(tensor: Tensor) -> Device:
    """A trace does not know where it will run. Keras puts its arrays on the default device."""
    device = _default_device()
    is_cuda = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return Device("cuda", device.local_hardware_id) if is_cuda else Device(device.platform)


def name_of(device: Device) -> str:
    return str(_default_device().device_kind)


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # A device, the name of a platform, or None.
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def stays_here() -> bool:
    return is_in_keras_step()


def is_for_export() -> bool:
    return any(
        "jax2tf" in module or module.startswith("jax._src.export") for module, _ in callers()
    )


def allows_cudnn(sources: list[Tensor]) -> bool:
    is_mapped = any(type(source).__name__ == "BatchTracer" for source in sources)
    return not (is_mapped or is_for_export() or _obstacle(sources))


def check(sources: list[Tensor]) -> None:
    if keras.distribution.distribution() is not None:
        raise Obstacle("the model is distributed over several devices")
    if reason := _obstacle(sources):
        raise Obstacle(reason)
    if device_of(sources[0]).kind == "cuda" and not importlib.util.find_spec(_CALLBACKS):
        raise Obstacle("this JAX is older than 0.6.1")


def _obstacle(sources: list[Tensor]) -> str | None:
    if any(isinstance(source, jax.interpreters.ad.JVPTracer) for source in sources):
        return "it has no forward mode"
    if not all(isinstance(size, int) for size in sources[0].shape):
        return "the input's shape is symbolic"
    return None


def allows_tf32() -> bool:
    return jax.config.jax_default_matmul_precision not in ("highest", "float32", "F32_F32_F32")


@functools.cache
def prepare() -> None:
    if not hasattr(jax, "ffi"):
        raise OSError("this JAX is older than 0.5")
    source, headers = fixed_c("jax_handler.c", __package__), {"array.h": fixed_c("array.h")}
    # JAX's version is among the flags, so that another one gets a build of its own.
    flags = f"-I{jax.ffi.include_dir()}", f"-DJAX={jax.__version__}"
    handler = compiler.load(source, headers, True, flags).handle
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(handler), platform="cpu")


def contiguous(tensor: Tensor) -> Tensor:
    """XLA hands every array to foreign code in row-major order."""
    return tensor


def call(
    device: Device, code: Pass, arrays: Sequence[Tensor], shapes: Sequence[Shape]
) -> list[Tensor]:
    batch, steps = arrays[0].shape[:2]
    results = [jax.ShapeDtypeStruct(x, np.float32) for x in (*shapes, code.memory(batch, steps))]
    if code.address:
        run = jax.ffi.ffi_call(_TARGET, results, vmap_method="sequential")
        threads = np.array([code.address, usable_cores()], np.int64)
        return list(run(*arrays, address_and_threads=threads))

    def launch(context: Any, made: Sequence[Any], *given: Any) -> None:
        stream, buffers = _on_the_card(device, context, [*given, *made])
        code.run(Launch(batch, steps, buffers, stream=stream))

    callback = importlib.import_module(_CALLBACKS).buffer_callback
    # XLA may then replay the launches as a CUDA graph, and skip Python while no address changes.
    run = callback(launch, results, vmap_method="sequential", command_buffer_compatible=True)
    return list(run(*arrays))


def _on_the_card(device: Device, context: Any, buffers: list[Any]) -> tuple[int, list[Buffer]]:
    if buffers[0].__dlpack_device__() != (_DLPACK_CUDA, device.number):
        raise ValueError(
            f"The layer was traced for JAX's default device, {device}, and runs elsewhere."
        )
    interfaces = (buffer.__cuda_array_interface__ for buffer in buffers)
    return context.stream, [Buffer(x["data"][0], math.prod(x["shape"])) for x in interfaces]


def differentiable(job: Job, fixed: list[Tensor], sources: list[Tensor]) -> list[Tensor]:
    def plain_gradients(fixed: Any, sources: Any, record: Tensor, d_results: Any) -> Any:
        return list(jax.vjp(functools.partial(job.plain, fixed), *sources)[1](d_results))

    def forward(fixed: Any, sources: Any) -> Any:
        # The inputs' gradient is left out if nothing asks for it. A tuple's length is static.
        to_inputs = ((),) * sources[0].perturbed
        fixed, sources = ([each.value for each in group] for group in (fixed, sources))
        _, like_record = jax.eval_shape(lambda: job.forward(fixed, sources, True))
        results, record = _differentiated_as(
            lambda fixed, sources: job.forward(fixed, sources, True),
            lambda fixed, sources: (job.plain(fixed, *sources), _zeros(like_record)),
        )(fixed, sources)
        return results, (fixed, sources, record, to_inputs)

    def backward(kept: Any, d_results: Any) -> Any:
        fixed, sources, record, to_inputs = kept

        def gradients(fixed: Any, sources: Any, record: Tensor, d_results: Any) -> Any:
            d_inputs, *others = job.backward(fixed, sources, record, d_results, bool(to_inputs))
            return [_zeros(sources[0]) if d_inputs is None else d_inputs, *others]

        is_zero = jax.custom_derivatives.SymbolicZero
        d_results = [_zeros(d) if isinstance(d, is_zero) else d for d in d_results]
        run = _differentiated_as(
            gradients if job.has_backward() else plain_gradients, plain_gradients
        )
        return [None] * len(fixed), run(fixed, sources, record, d_results)

    scan = jax.custom_vjp(lambda fixed, sources: job.forward(fixed, sources, False)[0])
    scan.defvjp(forward, backward, symbolic_zeros=True)
    return list(scan(fixed, sources))


def _differentiated_as(function: Callable[..., Any], twin: Callable[..., Any]) -> Any:
    """Give a function the derivatives of one that JAX can look into."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda values, changes: (wrapped(*values), jax.jvp(twin, values, changes)[1]))
    return wrapped


def _zeros(like: Any) -> Tensor:
    return jax.numpy.zeros(like.shape, like.dtype)
