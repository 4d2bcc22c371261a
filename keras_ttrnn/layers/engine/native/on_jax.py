"""The bridge to JAX, through XLA's foreign function interface and its buffer callbacks."""

import functools
import importlib
import importlib.util
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import Tensor, Tensors, keras
from keras_ttrnn.layers.backend.compat import framework as jax
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.engine.native.bridge import Job, TensorDevice, call_stack, is_in_keras_step
from keras_ttrnn.maths.graph.passes import Buffer, Launch, Pass, Shape
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.targets.c.syntax import fixed_c

DEFAULT_KINDS = "cpu", "cuda"
_TARGET = "keras_ttrnn_pass"
_DLPACK_CUDA = 2
_CALLBACKS = "jax.experimental.buffer_callback"


def device_of(tensor: Tensor) -> TensorDevice:
    """A trace does not know where it will run. Keras puts its arrays on the default device."""
    device = _default_device()
    if device.platform == "gpu" and "cuda" in device.client.platform_version.lower():
        return TensorDevice("cuda", device.local_hardware_id)
    return TensorDevice(device.platform)


def name_of(device: TensorDevice) -> str:
    return str(_default_device().device_kind)


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # A device, the name of a platform, or None.
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_never_saved() -> bool:
    return is_in_keras_step() and not is_for_export()


def is_for_export() -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame in call_stack())
    return any("jax2tf" in module or module.startswith("jax._src.export") for module in modules)


def allows_cudnn(sources: Tensors) -> bool:
    is_mapped = any(type(source).__name__ == "BatchTracer" for source in sources)
    return not (is_mapped or is_for_export() or _unsupported_transform(sources))


def obstacle(sources: Tensors) -> str | None:
    if keras.distribution.distribution() is not None:
        return "the model is distributed over several devices"
    if device_of(sources[0]).kind == "cuda" and not importlib.util.find_spec(_CALLBACKS):
        return "this JAX is older than 0.6.1"
    return _unsupported_transform(sources)


def _unsupported_transform(sources: Tensors) -> str | None:
    if any(isinstance(source, jax.interpreters.ad.JVPTracer) for source in sources):
        return "it has no forward mode"
    if not all(isinstance(size, int) for size in sources[0].shape):
        return "the input's shape is symbolic"
    return None


@functools.cache
def prepare() -> None:
    if not hasattr(jax, "ffi"):
        raise OSError("this JAX is older than 0.5")
    source, headers = fixed_c("jax_handler.c", __package__), {"array.h": fixed_c("array.h")}
    # JAX's version is among the flags, so that another one gets a build of its own.
    flags = f"-I{jax.ffi.include_dir()}", f"-DJAX={jax.__version__}"
    handler = compiler.load(source, headers, True, flags).handle
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(handler), platform="cpu")


def call(on: TensorDevice, code: Pass, arrays: Tensors, shapes: list[Shape]) -> Tensors:
    batch, steps = arrays[0].shape[:2]
    results = [jax.ShapeDtypeStruct(x, np.float32) for x in (*shapes, code.memory(batch, steps))]
    if code.address:
        run = jax.ffi.ffi_call(_TARGET, results, vmap_method="sequential")
        threads = np.array([code.address, usable_cores()], np.int64)
        return list(run(*arrays, address_and_threads=threads))

    def launch(context: Any, made: Tensors, *given: Tensor) -> None:
        stream, buffers = _stream_and_buffers(on, context, [*given, *made])
        code.run(Launch(batch, steps, buffers, stream=stream))

    callback = importlib.import_module(_CALLBACKS).buffer_callback
    # XLA may then replay the launches as a CUDA graph, and skip Python while no address changes.
    run = callback(launch, results, vmap_method="sequential", command_buffer_compatible=True)
    return list(run(*arrays))


def _stream_and_buffers(
    on: TensorDevice, context: Any, buffers: Tensors
) -> tuple[int, list[Buffer]]:
    if buffers[0].__dlpack_device__() != (_DLPACK_CUDA, on.number):
        raise ValueError(f"The layer must run on JAX's default device, {on}.")
    interfaces = (buffer.__cuda_array_interface__ for buffer in buffers)
    return context.stream, [Buffer(x["data"][0], math.prod(x["shape"])) for x in interfaces]


def differentiable(job: Job, fixed: Tensors, sources: Tensors) -> Tensors:
    def plain_gradients(fixed: Tensors, sources: Tensors, record: Tensor, ds: Tensors) -> Tensors:
        return list(jax.vjp(functools.partial(job.plain, fixed), *sources)[1](ds))

    def forward(fixed: Tensors, sources: Tensors) -> object:
        # Whether the inputs need a gradient. JAX would trace a bool, but not a tuple's length.
        to_inputs = ((),) * sources[0].perturbed
        fixed, sources = ([each.value for each in group] for group in (fixed, sources))
        _, like_record = jax.eval_shape(lambda: job.forward(fixed, sources, True))
        results, record = _differentiated_as(
            lambda fixed, sources: job.forward(fixed, sources, True),
            lambda fixed, sources: (job.plain(fixed, *sources), _zeros(like_record)),
        )(fixed, sources)
        return results, (fixed, sources, record, to_inputs)

    def backward(kept: tuple[Any, ...], d_results: Tensors) -> object:
        fixed, sources, record, to_inputs = kept

        def gradients(fixed: Tensors, sources: Tensors, record: Tensor, ds: Tensors) -> Tensors:
            d_inputs, *others = job.backward(fixed, sources, record, ds, bool(to_inputs))
            return [_zeros(sources[0]) if d_inputs is None else d_inputs, *others]

        is_zero = jax.custom_derivatives.SymbolicZero
        d_results = [_zeros(d) if isinstance(d, is_zero) else d for d in d_results]
        first = gradients if job.has_backward() else plain_gradients
        run = _differentiated_as(first, plain_gradients)
        return [None] * len(fixed), run(fixed, sources, record, d_results)

    scan = jax.custom_vjp(lambda fixed, sources: job.forward(fixed, sources, False)[0])
    scan.defvjp(forward, backward, symbolic_zeros=True)
    return list(scan(fixed, sources))


def _differentiated_as(function: Callable[..., object], twin: Callable[..., object]) -> Any:
    """Give an opaque function the derivatives of an equal one that JAX can differentiate."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda values, changes: (wrapped(*values), jax.jvp(twin, values, changes)[1]))
    return wrapped


def _zeros(like: Tensor) -> Tensor:
    return jax.numpy.zeros(like.shape, like.dtype)
