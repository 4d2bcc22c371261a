"""Trace a model into a function that the LiteRT converter can take, whole or as one step.

The C and ONNX exports stream from the model's graph. LiteRT also takes subclassed models and layers
that have no graph, so here the layers that keep a state take single steps, in a copy of the model.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import tensorflow as tf

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.layers.backend.compat import Tensor, all_layers, is_graph_model, keras
from keras_ttrnn.layers.engine.contraction import for_converter
from keras_ttrnn.models.carrying import ModelInputs, Nest, run_steps
from keras_ttrnn.models.copying import Copier

ConcreteFunction: TypeAlias = tf.types.experimental.ConcreteFunction

MIXES_STEPS = (
    "The model cannot stream: some layer other than a recurrent one combines or reshapes time "
    "steps, as pooling, convolution and attention do."
)


def named(stem: str, values: Nest) -> dict[str, Tensor]:
    """Name a file's inputs or outputs: "input", or "input_0", "input_1" and so on."""
    flat = tf.nest.flatten(values)
    return {stem: flat[0]} if len(flat) == 1 else {f"{stem}_{i}": v for i, v in enumerate(flat)}


def trace(model: keras.Model, inputs: ModelInputs, streaming: bool) -> ConcreteFunction:
    """Return a function from named inputs to named outputs. In a stream, states are both."""
    _check(model, inputs, streaming)
    inputs = inputs.with_size(1, 1) if streaming else inputs
    specs = inputs.nested(tf.TensorSpec(x.shape, x.dtype) for x in inputs.specs.values())
    flat, steps = named("input", specs), _SingleSteps()
    copy = _copy_for_tracing(model, steps if streaming else None)

    def run(*tensors: Tensor) -> dict[str, Tensor]:
        steps.start(tensors[len(flat) :])
        outputs = copy(tf.nest.pack_sequence_as(specs, tensors[: len(flat)]), training=False)
        return named("output", outputs) | steps.named_states()

    def traced(taken: dict[str, Tensor]) -> ConcreteFunction:
        signature = [tf.TensorSpec(x.shape, x.dtype, name) for name, x in taken.items()]
        with for_converter():
            return tf.function(run, input_signature=signature).get_concrete_function()

    if streaming:
        try:
            traced(flat)  # This first pass finds the states.
        except ValueError as error:
            raise ValueError(steps.obstacle) from error
    return traced(flat | steps.named_states())


def stream(
    step: Callable[..., dict[str, Tensor]],
    traced: ConcreteFunction,
    inputs: dict[str, Values],
    like: dict[str, Values],
) -> dict[str, Tensor]:
    """Feed sequences through a model of one step, and return outputs shaped as those in `like`."""
    states = {
        name: np.zeros(state.shape, state.dtype.as_numpy_dtype)
        for name, state in traced.structured_outputs.items()
        if name.startswith("state_")
    }
    frames = {name: x[:, :, None] for name, x in inputs.items()}
    outputs = run_steps(lambda x: step(**x), {name: name for name in states}, frames, states)
    by_step = {name: outputs[name].swapaxes(0, 1) for name in like}
    return {
        name: y[-1] if y[-1].shape == like[name].shape else np.concatenate(y, axis=1)
        for name, y in by_step.items()
    }


def _check(model: keras.Model, inputs: ModelInputs, streaming: bool) -> None:
    recurrent = [layer for layer in all_layers(model) if isinstance(layer, keras.layers.RNN)]
    if not streaming:
        if stateful := [layer.name for layer in recurrent if layer.stateful]:
            raise ValueError(
                f"Layer {stateful[0]!r} is stateful. Export with streaming, which makes its state "
                "an input and an output."
            )
        return
    for layer in all_layers(model):
        if getattr(layer, "looks_back", False):  # The check could miss it, if outputs are small.
            raise ValueError(
                f"The model cannot stream: layer {layer.name!r} needs the step before each one."
            )
    if shapes := [x.shape for x in inputs.specs.values() if len(x.shape) < 2]:
        raise ValueError(f"Every input of a stream needs a time axis. Received: {shapes[0]}")
    if not recurrent:
        raise ValueError("`streaming` needs a recurrent layer, and the model has none.")
    if backward := [layer.name for layer in recurrent if layer.go_backwards]:
        raise ValueError(f"Layer {backward[0]!r} reads backwards, so the model cannot stream.")


def _copy_for_tracing(model: keras.Model, steps: "_SingleSteps | None") -> keras.Model:
    copy = Copier().copy(model)
    for layer in all_layers(copy):
        attributes = vars(layer)  # Keras would track whatever is set in the usual way.
        if "_could_use_gpu_kernel" in attributes:
            # Keras 2's fused LSTM would become an operator that keeps its state between calls.
            attributes["_could_use_gpu_kernel"] = False
        if hasattr(layer, "state_size") and "recurrent_dropout" in attributes:
            # Keras 3 draws a cell's masks even at inference, which writes to its seed variable.
            attributes.update(dropout=0.0, recurrent_dropout=0.0)
        elif is_graph_model(layer):  # Let a model that declares a length take another.
            for graph in filter(None, (layer, attributes.get("_functional"))):
                vars(graph)["_manual_input_spec"] = None
        elif steps and isinstance(layer, keras.layers.RNN):
            attributes["call"] = functools.partial(steps.recur, layer)
        elif steps and hasattr(layer, "of_windows"):
            attributes["call"] = functools.partial(steps.convolve, layer)
            attributes["compute_mask"] = lambda inputs, mask=None: mask
    return copy


class _SingleSteps:
    """Takes one step of each layer that has a state. States are numbered in the order of calls."""

    def __init__(self) -> None:
        # Why tracing failed, if it does. Keras buries the message of an error inside a layer.
        self.obstacle = MIXES_STEPS
        self.start(())

    def start(self, states: Sequence[Tensor]) -> None:
        self._states = iter(states)
        self._new_states: list[Tensor] = []
        self._is_due: Tensor = None  # After a stride: whether later layers take this step.

    def named_states(self) -> dict[str, Tensor]:
        return {f"state_{index}": state for index, state in enumerate(self._new_states)}

    def convolve(self, layer: keras.layers.Layer, x: Tensor, **_: object) -> Tensor:
        """Take a step of a layer that has `of_windows`. Its state is the steps before."""
        rows, _, width = x.shape
        older = next(self._states, tf.zeros((rows, (layer.taps - 1) * width)))
        window = tf.concat([older, x[:, 0]], 1)
        self._new_states.append(window[:, width:])
        if layer.stride > 1:
            count = next(self._states, tf.zeros((rows, 1))) + 1
            self._is_due = count >= layer.stride
            self._new_states.append(tf.where(self._is_due, 0.0, count))
        return layer.of_windows(tf.reshape(window, (rows, layer.taps, width)))

    def recur(
        self, layer: keras.layers.RNN, sequences: Tensor, mask: Nest = None, **kwargs: object
    ) -> Nest:
        if kwargs.get("initial_state") is not None or isinstance(sequences, list):
            self.obstacle = (
                f"Layer {layer.name!r} is given an `initial_state`, so it cannot stream: a "
                "streaming file takes every state from its caller."
            )
            raise ValueError(self.obstacle)
        if sequences.shape[1] != 1:
            raise ValueError(self.obstacle)
        cell = layer.cell
        sizes = cell.state_size if tf.nest.is_nested(cell.state_size) else [cell.state_size]

        def next_state(size: int) -> Tensor:
            return next(self._states, tf.zeros((sequences.shape[0], size), cell.compute_dtype))

        states = tf.nest.map_structure(next_state, sizes)
        output, new = cell(sequences[:, 0], states, training=False)
        new, mask = tf.nest.flatten(new), tf.nest.flatten(mask)[0]
        if self._is_due is not None:
            mask = self._is_due if mask is None else mask & self._is_due
        if mask is not None:
            old = tf.nest.flatten(states)
            # The output is the first state of the last cell.
            position = -len(tf.nest.flatten(getattr(cell, "cells", [cell])[-1].state_size))
            held = tf.zeros_like(output) if layer.zero_output_for_mask else old[position]
            output = tf.where(mask[:, :1], output, held)
            new = [
                tf.where(mask[:, :1], after, before) for after, before in zip(new, old, strict=True)
            ]
        self._new_states += new
        output = output[:, None] if layer.return_sequences else output
        return [output, *new] if layer.return_state else output
