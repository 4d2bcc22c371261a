"""tf2onnx's loops. One with states becomes a recurrent layer, and any other is simply run."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from keras_ttrnn.graph.nodes import UnsupportedError
from keras_ttrnn.importing import cells, recurrent
from keras_ttrnn.importing.arithmetic import Arithmetic
from keras_ttrnn.importing.call import Call, is_constant
from keras_ttrnn.importing.cells import NO_CELL, Sum, Term
from keras_ttrnn.importing.moving import SHAPES, moves
from keras_ttrnn.importing.views import Addresses, View

Body = Callable[[Mapping[str, Any], Callable[[Call], Any]], list[Any]]

MAX_TURNS = 20_000


def loop(t: Arithmetic, call: Call, run_body: Body) -> list[Any]:
    """Return the last carried values, and then each further output stacked over the turns."""
    body, limit, goes_on = call.get("body"), call.constant(0, np.inf), call.constant(1, True)
    carried, names = call.inputs[2:], [each.name for each in body.input]
    terms = {index: Term(carried[index].shape[1]) for index in _states(body, carried)}
    step = _Step(t.batch)
    rows: list[list[Any]] = []
    for turn in itertools.count():
        if turn >= limit or not goes_on:
            break
        if turn == MAX_TURNS:
            raise UnsupportedError(f"it has over {MAX_TURNS:,} steps")
        given = [terms[index].alone() if index in terms else x for index, x in enumerate(carried)]
        step.turn = turn
        inputs = dict(zip(names, [np.array(turn), np.array(True), *given], strict=True))
        goes_on, *outputs = run_body(inputs, step if terms else lambda call: None)
        if not is_constant(goes_on):
            raise UnsupportedError("the inputs decide when it ends")
        carried, rows = outputs[: len(carried)], [*rows, outputs[len(carried) :]]
    columns = list(zip(*rows, strict=True))
    results = [*carried, *(_stacked(t, column) for column in columns)]
    if not terms:
        return results
    if step.x is None or not all(isinstance(carried[index], Sum) for index in terms):
        raise UnsupportedError(NO_CELL)
    cell, states = cells.recognise(step.x, {term: carried[i] for i, term in terms.items()})
    places = sorted(terms, key=lambda index: states.index(terms[index]))
    sequences = [
        index for index, x in enumerate(results) if index not in terms and isinstance(x, Sum)
    ]
    wants = [any(map(call.wants, sequences)), *map(call.wants, places)]
    initial = [t.addresses(call.inputs[2 + index]) for index in places]
    y, finals = recurrent.run(t, [cell], np.stack(list(step.frames.values()), 1), initial, wants)
    made = dict(zip(places, finals, strict=True)) | dict.fromkeys(sequences, y.swapaxes(0, 1))
    return [View(made[index]) if index in made else x for index, x in enumerate(results)]


class _Step:
    """Computes the nodes of the cell at the first turn, and at each turn notes its frame."""

    def __init__(self, batch: int) -> None:
        self.turn, self._batch = 0, batch
        self.x: Term | None = None
        self.frames: dict[int, Addresses] = {}
        self._results: dict[str, list[Sum]] = {}

    def __call__(self, call: Call) -> list[Any] | None:
        views = [each for each in call.inputs if isinstance(each, View)]
        sums = [each for each in call.inputs if isinstance(each, Sum)]
        if not sums and (not views or moves(call)):
            return None
        if call.kind in SHAPES:
            return call.fold({0: np.zeros((self._batch, sums[0].bias.size))})
        for frame in (view.addresses for view in views):
            if frame.ndim != 2 or not np.array_equal(
                self.frames.setdefault(self.turn, frame), frame
            ):
                raise UnsupportedError(NO_CELL)
            self.x = self.x or Term(frame.shape[1])
        if (name := call.node.output[0]) not in self._results:
            inputs = [self.x.alone() if self.x and isinstance(x, View) else x for x in call.inputs]
            self._results[name] = cells.compute(call.with_inputs(inputs), self._batch)
        return self._results[name]


def _states(body: Any, carried: list[Any]) -> list[int]:
    """Return the carried values that change, and are a vector for each example."""
    copies = {node.output[0]: node.input[0] for node in body.node if node.op_type == "Identity"}

    def source(name: str) -> str:
        return source(copies[name]) if name in copies else name

    ends = zip(body.input[2:], body.output[1:], carried, strict=False)
    return [
        index
        for index, (before, after, value) in enumerate(ends)
        if source(after.name) != before.name and len(getattr(value, "shape", ())) == 2
    ]


def _stacked(t: Arithmetic, column: tuple[Any, ...]) -> Any:
    if isinstance(column[0], Sum):  # The cell's output, which is put in its place later.
        return column[0]
    if all(map(is_constant, column)):
        return np.stack(column)
    return View(np.stack(list(map(t.addresses, column))))
