"""The bridge to JAX, through XLA's foreign function interface."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.backend.cores import usable_cores
from keras_ttrnn.c import compiler
from keras_ttrnn.c.lanes.passes import Shape, fixed_c
from keras_ttrnn.engine.native.job import Job
from keras_ttrnn.engine.native.keras_steps import callers, is_in_keras_step
from keras_ttrnn.engine.native.setting import Obstacle

jax: Any = importlib.import_module("jax")

_TARGET = "keras_ttrnn_pass"


def stays_here() -> bool:
    return is_in_keras_step()


def is_for_export() -> bool:
    return any(
        "jax2tf" in module or module.startswith("jax._src.export") for module, _ in callers()
    )


def check(sources: list[Tensor]) -> None:
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        raise Obstacle("JAX has an accelerator, or several devices")
    if any(isinstance(source, jax.interpreters.ad.JVPTracer) for source in sources):
        raise Obstacle("it has no forward mode")
    if not all(isinstance(size, int) for size in sources[0].shape):
        raise Obstacle("the input's shape is symbolic")


@functools.cache
def prepare() -> None:
    if not hasattr(jax, "ffi"):
        raise OSError("this JAX is older than 0.5")
    source, headers = fixed_c("jax_handler.c", __package__), {"array.h": fixed_c("array.h")}
    # JAX's version is among the flags, so that another one gets a build of its own.
    flags = f"-I{jax.ffi.include_dir()}", f"-DJAX={jax.__version__}"
    handler = compiler.load(source, headers, True, flags).handle
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(handler), platform="cpu")


def call(address: int, arrays: Sequence[Tensor], results: Sequence[Shape]) -> list[Tensor]:
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in results]
    run = jax.ffi.ffi_call(_TARGET, shapes, vmap_method="sequential")
    return list(run(*arrays, address_and_threads=np.array([address, usable_cores()], np.int64)))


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
