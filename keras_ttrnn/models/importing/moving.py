"""The operators that only move numbers. They run on addresses as they would on numbers."""

from typing import Any

import numpy as np

from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.call import Call, is_constant
from keras_ttrnn.models.importing.views import AddressBook, View

SHAPES = ("Shape", "Size")
ENDLESS = 2**24  # A bound past this stands for the end.

_OF_THE_FIRST = """
    Expand Flatten Gather GatherElements GatherND Reshape ReverseSequence Slice Split Squeeze Tile
    Transpose Unsqueeze
""".split()  # noqa: SIM905
_IDLE = ("Identity", "Dropout", "CastLike")

# The inputs whose numbers each one moves. Its others say how.
MOVES = {
    **dict.fromkeys((*_OF_THE_FIRST, *_IDLE), slice(1)),
    **dict.fromkeys(("Pad", "ScatterND", "ScatterElements"), slice(0, 3, 2)),
    "Concat": slice(None),
    "Where": slice(1, 3),
}


def moves(call: Call) -> bool:
    if call.kind in (*SHAPES, *_IDLE):
        return True
    if call.kind not in MOVES or call.get("reduction", "none") != "none" or call.get("value"):
        return False
    how = set(range(len(call.inputs))) - set(_moved_inputs(call))
    return all(call.inputs[index] is None or is_constant(call.inputs[index]) for index in how)


def moved(t: AddressBook, call: Call) -> list[Any]:
    first = call.inputs[0]
    if call.kind in SHAPES:
        return call.fold({0: np.broadcast_to(0, first.shape)})
    if call.kind == "Dropout":
        if call.constant(2, False) and call.constant(1, 0.5):
            raise UnsupportedError("it drops numbers at random. Export the model after `eval()`")
        return [first, np.ones(first.shape, bool)]
    if call.kind in _IDLE:
        return [first]
    if call.kind == "Slice":
        _check_reach(t, call)
    results = call.fold({index: t.addresses(call.inputs[index]) for index in _moved_inputs(call)})
    return [View(each, getattr(first, "is_sole", False)) for each in results]


def _check_reach(t: AddressBook, call: Call) -> None:
    """Refuse a slice of a free length that its addresses in this trace would not tell."""
    names, x = ("starts", "ends", "axes", "steps"), call.inputs[0].addresses
    starts, ends, axes, steps = (call.get(name, call.input(1 + i)) for i, name in enumerate(names))
    axes = range(len(starts)) if axes is None else axes
    for start, end, axis, step in zip(
        starts, ends, axes, np.broadcast_to(1 if steps is None else steps, len(axes)), strict=True
    ):
        size, reason = x.shape[axis], None
        # The last 100 steps are all of a short trace.
        if any(size < abs(int(bound)) < ENDLESS for bound in (start, end)):
            reason = "it takes more steps than were traced"
        elif step > 1 and -step < end < 0:
            reason = "it strides up to a step that counts from the end"
        if reason and axis % x.ndim in t.free_axes(x):
            raise UnsupportedError(reason)


def _moved_inputs(call: Call) -> list[int]:
    every = range(len(call.inputs))
    return [index for index in every[MOVES[call.kind]] if call.inputs[index] is not None]
