"""tf2onnx's loops. One with states becomes a recurrent layer, and any other is simply run."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing import cells, recurrent
from keras_ttrnn.models.importing.arithmetic import Arithmetic
from keras_ttrnn.models.importing.call import Call, is_constant
from keras_ttrnn.models.importing.cells import NO_CELL, Sum, Term
from keras_ttrnn.models.importing.moving import SHAPES, moves
from keras_ttrnn.models.importing.views import Addresses, View

Body = Callable[[Mapping[str, Any], Callable[[Call], Any]], list[Any]]

MAX_TURNS = 20_000


def loop(t: Arithmetic, call: Call, body: Body) -> list[Any]:
    """Return the last carried values, and then each further output stacked over the turns."""
    carried = call.inputs[2:]
    terms = {index: Term(carried[index].shape[1]) for index in _states(call.get("body"), carried)}
    step = _Step(t.batch, terms)
    if not (turns := list(_turns(call, body, step))):
        raise UnsupportedError("it never runs")
    columns = list(zip(*turns, strict=True))[len(carried) :]
    results = [*turns[-1][: len(carried)], *(_stacked(t, column) for column in columns)]
    if not terms:
        return results
    if step.x is None or not all(isinstance(results[index], Sum) for index in terms):
        raise UnsupportedError(NO_CELL)
    cell, states = cells.recognise(step.x, {term: results[i] for i, term in terms.items()})
    places = [next(index for index in terms if terms[index] is state) for state in states]
    sequences = [i for i in range(len(carried), len(results)) if isinstance(results[i], Sum)]
    mask = np.stack(list(step.masks.values()), 1) if step.masks else None
    if mask is not None:
        at_padding = next(_turns(call, body, _Step(t.batch, terms, is_real=False)))
        is_zeroed = [not getattr(at_padding[index], "terms", None) for index in sequences]
        cell.options["zero_output_for_mask"] = any(is_zeroed)
    wants = [any(map(call.wants, sequences)), *map(call.wants, places)]
    initial, x = [t.addresses(carried[index]) for index in places], list(step.frames.values())
    y, finals = recurrent.run(t, [cell], np.stack(x, 1), initial, wants, mask)
    # Under a mask, the last output is carried too.
    made = dict.fromkeys(terms, finals[0]) | dict(zip(places, finals, strict=True))
    made |= dict.fromkeys(sequences, y.swapaxes(0, 1))
    return [View(made[index]) if index in made else x for index, x in enumerate(results)]


def _turns(call: Call, body: Body, step: "_Step") -> Iterator[list[Any]]:
    """Yield the body's outputs but the first, which says whether to go on."""
    names, carried = [each.name for each in call.get("body").input], call.inputs[2:]
    limit, goes_on = call.constant(0, np.inf), call.constant(1, np.array(True))
    for step.turn in itertools.count():
        if not is_constant(goes_on):
            raise UnsupportedError("the inputs decide when it ends")
        if step.turn >= limit or not goes_on:
            return
        if step.turn == MAX_TURNS:
            raise UnsupportedError(f"it has over {MAX_TURNS:,} steps")
        given = [step.states.get(index, x) for index, x in enumerate(carried)]
        inputs = dict(zip(names, [np.array(step.turn), goes_on, *given], strict=True))
        goes_on, *outputs = body(inputs, step)
        carried = outputs[: len(carried)]
        yield outputs


class _Step:
    """Computes the nodes of the cell at the first turn, and at each turn notes its frame.

    Args:
        states: By their places among the carried values. With none, it leaves every node alone.
        is_real: What it takes a mask to say.
    """

    def __init__(self, batch: int, states: Mapping[int, Term], is_real: bool = True) -> None:
        self.turn, self._batch, self._is_real = 0, batch, is_real
        self.states = {index: term.alone() for index, term in states.items()}
        self.x: Term | None = None
        self.frames: dict[int, Addresses] = {}
        self.masks: dict[int, Addresses] = {}
        self._results: dict[str, list[Sum]] = {}

    def __call__(self, call: Call) -> list[Any] | None:
        views = [each for each in call.inputs if isinstance(each, View)]
        sums = [each for each in call.inputs if isinstance(each, Sum)]
        if not sums and (not views or not self.states or moves(call)):
            return None
        if call.kind in SHAPES:
            return call.fold({0: np.zeros((self._batch, sums[0].bias.size))})
        if call.kind in ("Not", "Cast", "Where") and _is_flag(first := call.inputs[0]):
            self.masks[self.turn] = first.addresses[:, :1]
            if call.kind == "Where":
                return [call.inputs[1 if self._is_real else 2]]
            return call.fold({0: np.full(first.shape, self._is_real)})
        for frame in (view.addresses for view in views):
            earlier = self.frames.setdefault(self.turn, frame)
            if frame.ndim != 2 or not np.array_equal(earlier, frame):
                raise UnsupportedError(NO_CELL)
            self.x = self.x or Term(frame.shape[1])
        if (name := call.node.output[0]) not in self._results:
            inputs = [self.x.alone() if self.x and isinstance(x, View) else x for x in call.inputs]
            self._results[name] = cells.compute(call.with_inputs(inputs), self._batch)
        return self._results[name]


def _is_flag(value: Any) -> bool:
    """Whether it is one number for each example, repeated or not."""
    return (
        isinstance(value, View) and len(value.shape) == 2 and not np.ptp(value.addresses, 1).any()
    )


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
