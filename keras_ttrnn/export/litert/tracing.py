"""Trace a model into a graph that the LiteRT converter can take."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_ttrnn.export.litert.streaming import SingleSteps
from keras_ttrnn.layers.backend.compat import Tensor, all_layers, is_graph_model, keras
from keras_ttrnn.layers.engine.contraction import for_converter
from keras_ttrnn.models.copying import overridden


def named(stem: str, values: Any) -> dict[str, Any]:
    """Name a file's inputs or outputs: "input", or "input_0", "input_1" and so on."""
    flat = tf.nest.flatten(values)
    return {stem: flat[0]} if len(flat) == 1 else {f"{stem}_{i}": v for i, v in enumerate(flat)}


def trace(model: Any, specs: Any, streaming: bool) -> Any:
    """Return a concrete function from named inputs to named outputs.

    Args:
        specs: A `tf.TensorSpec` for each input, nested as the model takes them.
        streaming: Whether each recurrent layer takes one step, from states that are inputs too.
    """
    flat = named("input", specs)
    signature = [tf.TensorSpec(spec.shape, spec.dtype, name) for name, spec in flat.items()]
    recurrent = [layer for layer in all_layers(model) if isinstance(layer, keras.layers.RNN)]
    _check(recurrent, streaming)
    steps = SingleSteps()

    def run(*tensors: Tensor) -> dict[str, Tensor]:
        steps.start(tensors[len(flat) :])
        inputs = tf.nest.pack_sequence_as(specs, tensors[: len(flat)])
        with _any_length(model):
            outputs = named("output", model(inputs, training=False))
        return outputs | {f"state_{index}": state for index, state in enumerate(steps.new_states)}

    with for_converter(), contextlib.ExitStack() as changes:
        for layer in all_layers(model):
            # Keras 3 draws a cell's masks even at inference, which writes to its seed variable.
            if hasattr(layer, "state_size") and "recurrent_dropout" in vars(layer):
                changes.enter_context(overridden(layer, dropout=0.0, recurrent_dropout=0.0))
        if streaming:
            for layer in recurrent:
                changes.enter_context(overridden(layer, call=functools.partial(steps.take, layer)))
            for layer in (each for each in all_layers(model) if hasattr(each, "of_windows")):
                own = {"call": functools.partial(steps.convolve, layer), "compute_mask": _same_mask}
                changes.enter_context(overridden(layer, **own))
            try:
                _concrete(run, signature)  # This first pass finds the states.
            except ValueError as error:
                raise ValueError(steps.obstacle) from error
            signature += [
                tf.TensorSpec(state.shape, state.dtype, f"state_{index}")
                for index, state in enumerate(steps.new_states)
            ]
        return _concrete(run, signature)


def _same_mask(inputs: Tensor, mask: Tensor = None) -> Tensor:
    return mask


def _check(recurrent: list[Any], streaming: bool) -> None:
    if streaming and not recurrent:
        raise ValueError("`streaming` needs a recurrent layer, and the model has none.")
    for layer in recurrent:
        if streaming and layer.go_backwards:
            raise ValueError(f"Layer {layer.name!r} reads backwards, so the model cannot stream.")
        if layer.stateful and not streaming:
            raise ValueError(
                f"Layer {layer.name!r} is stateful. Export with streaming, which makes its state "
                "an input and an output."
            )


def _any_length(model: Any) -> contextlib.ExitStack:
    """Let models that declare a length take a single step."""
    changes = contextlib.ExitStack()
    for layer in filter(is_graph_model, all_layers(model)):
        for graph in filter(None, (layer, vars(layer).get("_functional"))):
            changes.enter_context(overridden(graph, _manual_input_spec=None))
    return changes


def _concrete(function: Callable[..., Any], signature: list[Any]) -> Any:
    return tf.function(function, input_signature=signature).get_concrete_function()
