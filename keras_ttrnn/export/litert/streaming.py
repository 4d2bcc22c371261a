"""Run a model one step at a time, with its recurrent states passed in and out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.layers.backend.compat import Tensor, all_layers

MIXES_STEPS = (
    "The model cannot stream: some layer other than a recurrent one combines or reshapes time "
    "steps, as pooling, convolution and attention do."
)


def refuse_looking_back(model: Any) -> None:
    """A check of the outputs could miss this, if they are small."""
    for layer in all_layers(model):
        if getattr(layer, "looks_back", False):
            raise ValueError(
                f"The model cannot stream: layer {layer.name!r} needs the step before each one."
            )


def one_step(spec: Any) -> Any:
    """Return the spec of a sequence's single step, which keeps its time axis."""
    if spec.shape.rank < 2:
        raise ValueError(
            f"Every input of a streaming model needs a time axis. Received: {spec.shape}"
        )
    return tf.TensorSpec((spec.shape[0], 1, *spec.shape[2:]), spec.dtype)


def zero_states(function: Any) -> dict[str, Any]:
    """Return the states that a traced one-step function starts from."""
    outputs = function.structured_outputs.items()
    return {
        name: np.zeros(state.shape, state.dtype.as_numpy_dtype)
        for name, state in outputs
        if name.startswith("state_")
    }


def stream(
    step: Callable[..., Any], states: dict[str, Any], inputs: dict[str, Any], like: dict[str, Any]
) -> dict[str, Any]:
    """Feed sequences through a one-step model, and return outputs shaped as those in `like`."""
    results = []
    for t in range(next(iter(inputs.values())).shape[1]):
        results.append(step(**{name: x[:, t : t + 1] for name, x in inputs.items()}, **states))
        states = {name: results[-1][name] for name in states}
    return {
        name: results[-1][name]
        if results[-1][name].shape == whole.shape
        else np.concatenate([result[name] for result in results], axis=1)
        for name, whole in like.items()
    }


class SingleSteps:
    """Stands in for the `call` of recurrent layers, and hands out states in the order of calls."""

    # Why tracing failed, if it does. Keras buries the message of an error raised inside a layer.
    obstacle = MIXES_STEPS

    def start(self, states: Sequence[Tensor]) -> None:
        self._states = iter(states)
        self.new_states: list[Tensor] = []
        self._is_due: Tensor = None  # After a stride: whether later layers take this step.

    def convolve(self, layer: Any, x: Tensor, **_: Any) -> Tensor:
        """Stands in for the `call` of a layer that has `of_windows`."""
        rows, _, width = x.shape
        older = next(self._states, tf.zeros((rows, (layer.taps - 1) * width)))
        window = tf.concat([older, x[:, 0]], 1)
        self.new_states.append(window[:, width:])
        if layer.stride > 1:
            count = next(self._states, tf.zeros((rows, 1))) + 1
            self._is_due = count >= layer.stride
            self.new_states.append(tf.where(self._is_due, 0.0, count))
        return layer.of_windows(tf.reshape(window, (rows, layer.taps, width)))

    def take(self, layer: Any, sequences: Tensor, mask: Any = None, **kwargs: Any) -> Any:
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
        self.new_states += new
        output = output[:, None] if layer.return_sequences else output
        return [output, *new] if layer.return_state else output
