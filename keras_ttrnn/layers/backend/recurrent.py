"""The base classes of cells and recurrent layers, with one interface on Keras 3 and Keras 2."""

from typing import Any

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, Tensor, framework, keras, private, tree
from keras_ttrnn.layers.backend.ops import ops

States = Tensor | list[Tensor]
# The last output, the outputs of all steps (if they are wanted) and the final states.
LoopResult = tuple[Tensor, Tensor, list[Tensor]]


class _Keras3Cell(keras.layers.Layer):
    """The contract of Keras 2's `AbstractRNNCell`, which Keras 3 removed."""

    def __init__(self, seed: int | None = None, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.seed_generator = keras.random.SeedGenerator(seed)

    @property
    def state_size(self) -> int | list[int]:
        raise NotImplementedError

    @property
    def output_size(self) -> int:
        raise NotImplementedError

    def call(self, inputs: Tensor, states: States) -> tuple[Tensor, States]:
        raise NotImplementedError

    def get_initial_state(
        self, inputs: Tensor = None, batch_size: int | None = None, dtype: str | None = None
    ) -> list[Tensor]:
        rows = batch_size if inputs is None else ops.shape(inputs)[0]
        sizes = tree.flatten(self.state_size)
        return [ops.zeros((rows, size), dtype or self.compute_dtype) for size in sizes]


class _Keras2Cell(keras.layers.Layer):
    """Gives the dropout masks by the names that Keras 3 has for them."""

    def get_dropout_mask(self, inputs: Tensor) -> Tensor:
        return _held_mask(self._dropout_mask_cache, inputs)

    def get_recurrent_dropout_mask(self, state: Tensor) -> Tensor:
        return _held_mask(self._recurrent_dropout_mask_cache, state)


def _held_mask(cache: Any, like: Tensor) -> Tensor:
    """Return the mask drawn before the loop. Keras 2 would draw another inside a traced loop."""
    graph = framework.compat.v1.get_default_graph()
    if getattr(graph, "is_control_flow_graph", False) and graph.outer_graph in cache:
        return cache.get(graph.outer_graph)
    return cache.setdefault(kwargs={"inputs": like, "training": True})


# `keras.layers.RNN` holds dropout masks for a sequence and then drops them, but only for cells
# that derive from its private mixin.
_CELL_BASES: Any = (
    (_Keras3Cell, private("layers.rnn.dropout_rnn_cell", "DropoutRNNCell"))
    if KERAS_VERSION == 3
    else (
        private("layers.rnn.dropout_rnn_cell_mixin", "DropoutRNNCellMixin"),
        _Keras2Cell,
        keras.layers.AbstractRNNCell,
        private("engine.base_layer", "BaseRandomLayer"),
    )
)


class AbstractRNNCell(*_CELL_BASES):  # type: ignore[misc]
    """A cell for `keras.layers.RNN`, with dropout masks that last for one sequence.

    A subclass gives `state_size`, `output_size`, `build` and `call(inputs, states)`. On Keras 2
    this derives from `keras.layers.AbstractRNNCell`.
    """

    dropout = 0.0
    recurrent_dropout = 0.0


class _Keras3RNN(keras.layers.RNN):
    def inner_loop(
        self, sequences: Tensor, initial_state: list[Tensor], mask: Tensor, training: bool = False
    ) -> LoopResult:
        if not self.has_own_loop():
            return tuple(super().inner_loop(sequences, initial_state, mask, training))
        if self.stateful:  # PyTorch's gradient needs the old state, which `assign` overwrites.
            initial_state = list(map(keras.ops.copy, initial_state))
        last, outputs, states = self.own_loop(sequences, initial_state, mask, training)
        return last, (outputs if self.return_sequences else last), states


class _Keras2RNN(keras.layers.RNN):
    def build_from_config(self, config: dict[str, Any]) -> None:
        # `build` would take the stored list of sizes for a list of shapes.
        shape = config["input_shape"]
        self.build(tuple(shape[0] if tree.is_nested(shape[0]) else shape))

    def call(
        self,
        inputs: Tensor,
        mask: Tensor = None,
        training: Any = None,
        initial_state: States = None,
    ) -> Tensor | list[Tensor]:
        is_ragged = isinstance(tree.flatten(inputs)[0], framework.RaggedTensor)
        if is_ragged or self.time_major or not self.has_own_loop():
            return super().call(inputs, mask, training, initial_state)
        sequences, initial_state, _ = self._process_inputs(inputs, initial_state, None)
        self._maybe_reset_cell_dropout_mask(self.cell)
        last, outputs, states = self.own_loop(sequences, initial_state, mask, training)
        if self.stateful:
            for variable, state in zip(self.states, states, strict=True):
                variable.assign(ops.cast(state, variable.dtype))
        output = outputs if self.return_sequences else last
        return [output, *states] if self.return_state else output


# A `keras.layers.RNN` that runs its subclass's `own_loop(sequences, states, mask, training)` in
# place of Keras's loop over time, whenever the subclass's `has_own_loop()` is true.
RNNWithOwnLoop: Any = _Keras3RNN if KERAS_VERSION == 3 else _Keras2RNN
