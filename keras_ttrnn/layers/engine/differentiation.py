"""Give a function a custom gradient, and keep TensorFlow from looking inside it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import tensorflow as tf
from tensorflow.python.eager import forwardprop_util, record
from tensorflow.python.ops.parallel_for import pfor

from keras_ttrnn.layers.backend.compat import Tensor

Sources = TypeVar("Sources")  # A nest of tensors, as is the next.
Results = TypeVar("Results")

_SCOPE = "ttrnn_scan"
_VECTORIZED = (
    "A keras_ttrnn layer has no gradient from outside `vectorized_map` or a Jacobian. Make the "
    "layer with `unroll=True`, or give the Jacobian `experimental_use_pfor=False`."
)
# TensorFlow has no public way to say how an operation is to be vectorized.
_converters = pfor._pfor_converter_registry


def pull_back(function: Callable[..., object], sources: Sequence[object], d_results: object) -> Any:
    """Return the gradients of `sources`, given those of `function(*sources)`."""
    # Forward mode differentiates gradients, and stops any tape that is opened meanwhile.
    with forwardprop_util.push_forwardprop_state():
        with tf.GradientTape() as tape:
            tape.watch(sources)
            results = function(*sources)
        return tape.gradient(results, sources, d_results, unconnected_gradients="zero")


def with_backward(
    forward: Callable[[Sources], tuple[Results, Callable[[Results], Sources]]],
    plain: Callable[[Sources], Results],
    sources: Sources,
) -> Results:
    """Return the results of `forward`, which also gives the function for their gradient.

    Any further derivative is that of `plain`, which gives the same results in ordinary operations.
    """

    def plain_gradient(sources: Sources, d_results: Results) -> object:
        return pull_back(plain, (sources,), d_results)

    def first(sources: Sources) -> tuple[Results, Callable[..., object]]:
        results, backward = forward(sources)

        def second(sources: Sources, d_results: Results) -> tuple[object, Callable[..., object]]:
            further = functools.partial(pull_back, plain_gradient, (sources, d_results))
            return (backward(d_results),), further

        return results, functools.partial(_with_gradient, second, sources)

    return _with_gradient(first, sources)


def _with_gradient(
    function: Callable[..., tuple[Results, Callable[..., object]]], *sources: object
) -> Results:
    """`tf.custom_gradient` for nested arguments and results."""
    structure: list[object] = []

    @tf.custom_gradient
    @tf.autograph.experimental.do_not_convert
    def flat(*flat_sources: Tensor) -> tuple[list[Tensor], Callable[..., list[Tensor]]]:
        results, gradient = function(*tf.nest.pack_sequence_as(sources, flat_sources))
        structure.append(tf.nest.map_structure(lambda _: 0, results))

        @tf.autograph.experimental.do_not_convert
        def flat_gradient(*d_results: Tensor) -> list[Tensor]:
            dense = [tf.convert_to_tensor(d) for d in d_results]
            return list(tf.nest.flatten(gradient(tf.nest.pack_sequence_as(structure[0], dense))))

        return tf.nest.flatten(results), flat_gradient

    with tf.name_scope(_SCOPE):
        results = flat(*local(tf.nest.flatten(sources)))
    return cast(Results, tf.nest.pack_sequence_as(structure[0], tf.nest.flatten(results)))


def in_forward_mode(tensors: object) -> bool:
    """Whether a `ForwardAccumulator` watches any of them. It can miss a custom gradient."""
    return any(forwardprop_util.pack_tangents(_flat(tensors)).indices)


def is_taped(tensors: object) -> bool:
    """Whether a tape watches any of them. If none does, `tf.gradients` may still be called."""
    return bool(record.should_record_backprop(_flat(tensors)))


def local(tensors: object) -> Any:
    """Copy tensors into the graph being built, whose derivative may refer to no other graph."""
    return tf.nest.map_structure(lambda each: each if each is None else tf.identity(each), tensors)


def opaque(function: Callable[..., object], *arguments: object) -> Any:
    """Call a function unseen by tapes and by `tf.gradients`, which would try to enter its loops."""

    def hide(tensor: Tensor | None) -> Tensor | None:
        return None if tensor is None else tf.stop_gradient(tensor)

    return tf.nest.map_structure(hide, function(*tf.nest.map_structure(hide, arguments)))


def keep_unvectorized(*names: str) -> None:
    """Make `tf.vectorized_map` and Jacobians call the functions of these names once for each row.

    They would rewrite each loop in them several times for each loop around it, which takes minutes.
    """

    def convert(usual: Callable[..., list[Tensor]], call: pfor._PforInput) -> object:
        if any(name in call.get_attr("f").name for name in names):
            return pfor._fallback_converter(call, warn=False)
        return usual(call)

    for kind in {"PartitionedCall", "StatefulPartitionedCall"} & _converters.keys():
        _converters[kind] = functools.partial(convert, _converters[kind])


def _without_gradient(usual: Callable[..., list[Tensor]], call: pfor._PforInput) -> object:
    """Vectorizing drops a custom gradient, which would then be zero. Make it an error instead."""
    results = usual(call)
    if _SCOPE not in call.op.name:
        return results

    def guarded(values: list[Tensor]) -> tuple[list[Tensor], Callable[..., object]]:
        def backward(d_values: list[Tensor]) -> object:
            is_needed = tf.reduce_any([tf.reduce_any(d != 0) for d in d_values])
            with tf.control_dependencies([tf.debugging.Assert(~is_needed, [_VECTORIZED])]):
                fill = tf.where(is_needed, math.nan, 0.0)  # XLA skips the assertion.
            return ([tf.zeros_like(x) + tf.cast(fill, x.dtype) for x in values],)

        return local(values), backward

    values = _with_gradient(guarded, [result.t for result in results])
    return [result._replace(t=x) for result, x in zip(results, values, strict=True)]


_converters["IdentityN"] = functools.partial(_without_gradient, _converters["IdentityN"])


def _flat(tensors: object) -> list[Tensor]:
    """In Keras 2, a stateful layer's states come as variables."""
    return [tf.convert_to_tensor(each) for each in tf.nest.flatten(tensors)]
