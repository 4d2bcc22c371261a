"""Run a model on a whole batch, with one sequence in each lane of a vector."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph import streams
from keras_ttrnn.maths.graph.nodes import Final, Gather, Lookup, Matrix, Node, Rearranged, State
from keras_ttrnn.maths.graph.schedule import Graph, Loop, needed, of_kind
from keras_ttrnn.targets.c.lanes.passes import LanePasses, numpy_call
from keras_ttrnn.targets.c.lanes.tiles import Vectors

Array = NDArray[np.float32]


class Batches:
    """A loop over the steps. For a model with one output, a loop of one step then computes that."""

    def __init__(self, graph: Graph, threads: int) -> None:
        self._call, self._vectors = numpy_call(threads), Vectors.here()
        self.least_size = self._vectors.lanes * threads
        self._states, self._finals = of_kind(State, graph.nodes), of_kind(Final, graph.nodes)
        output = State(graph.output.size, graph.input.clock, "output")
        output.next = graph.output
        if self._finals:
            self._loops = [_loop([graph.input], self._states), _loop(self._finals, [output])]
        else:
            self._loops = [_loop([graph.input], [output, *self._states])]
        self._passes = {loop: LanePasses(loop, self._vectors) for loop in self._loops}

    @staticmethod
    def can_run(graph: Graph) -> bool:
        if not (graph.has_one_of_each and graph.clock) or streams.obstacle(graph):
            return False
        return not any(isinstance(node, Rearranged | Lookup | Gather) for node in graph.nodes)

    def __call__(self, x: Array) -> Array:
        states, sequence = self._run(self._loops[0], [x], returns_sequence=not self._finals)
        if not self._finals:
            return sequence
        finals = [states[self._states.index(final.source)][:, None] for final in self._finals]
        return self._run(self._loops[1], finals, returns_sequence=False)[0][0]

    def _run(
        self, loop: Loop, frames: list[Array], returns_sequence: bool
    ) -> tuple[list[Array], Array]:
        axes = frames[0].shape[:2]
        states = [np.zeros((axes[0], state.size), np.float32) for state in loop.states]
        weights = [np.ascontiguousarray(each.values) for each in of_kind(Matrix, loop.weights)]
        given = [*frames, *states, *weights]
        return self._passes[loop].forward(self._call, given, axes, returns_sequence, False)[:2]


def _loop(frames: Sequence[Node], states: Sequence[State]) -> Loop:
    matrices = of_kind(Matrix, needed(states, known=frames))
    return Loop(tuple(frames), (), tuple(states), tuple(matrices))
