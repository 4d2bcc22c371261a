"""Run a recurrence in generated C, on any back end."""

import importlib
import threading
from collections.abc import Callable
from typing import Any

from keras_ttrnn.backend.compat import BACKEND, Tensor, tree
from keras_ttrnn.backend.ops import known, ops
from keras_ttrnn.c.lanes.passes import Passes
from keras_ttrnn.c.lanes.tiles import ONE_LANE, Vectors
from keras_ttrnn.engine import portable
from keras_ttrnn.engine.lowering import loop_of
from keras_ttrnn.engine.native.job import Job
from keras_ttrnn.engine.native.planning import replanned
from keras_ttrnn.engine.native.setting import Obstacle, cannot_serve, engine
from keras_ttrnn.engine.recurrence import Recurrence, Weights

_bridge = importlib.import_module(f"keras_ttrnn.engine.native.on_{BACKEND}")

_MAX_STEP_SIZE = 2**22  # Numbers of one product, for one sequence.
_MAX_PROGRAMS = 256

_programs: dict[Any, Passes | str] = {}  # Or the reason why there is none.
_building = threading.Lock()  # A bridge that two threads both loaded would clash with itself.


def is_wanted() -> bool:
    """Unasked, it runs only where it is certain that the call stays in this process."""
    if engine() == "native":
        return not _bridge.is_for_export()
    return engine() == "auto" and bool(_bridge.stays_here())


def scan(
    recurrence: Recurrence,
    weights_for: Callable[[Recurrence], Weights],
    inputs: Tensor,
    states: list[Tensor],
    *,
    mask: Tensor | None = None,
    state_dropout: Tensor | None = None,
    return_sequences: bool = False,
) -> tuple[list[Tensor], list[Tensor]]:
    """Return what `portable.scan` does.

    Raises:
        Obstacle, OSError: Before any work on the inputs.
    """
    if (dtype := ops.dtype(inputs)) != "float32":
        raise Obstacle(f"the layer computes in {dtype}, and not in float32")
    recurrence.check_width(inputs)
    vectors = _vectors(known(inputs.shape[0]))
    recurrence = replanned(recurrence)
    plans = recurrence.plan, recurrence.recurrent_plan
    if max(plan.largest_intermediate for plan in plans) > _MAX_STEP_SIZE:
        raise Obstacle(f"a step of one sequence holds over {_MAX_STEP_SIZE:,} numbers")
    weights = weights_for(recurrence)
    _bridge.check([inputs, *states, *tree.flatten(weights)])

    sizes = weights.sizes()
    form = len(states), mask is not None, state_dropout is not None
    with _building:
        passes = _passes(recurrence, sizes, form, vectors)
    fixed = [ops.cast(each, "float32") for each in (mask, state_dropout) if each is not None]

    def plain(fixed: list[Tensor], x: Tensor, *rest: Tensor) -> list[Tensor]:
        cannot_serve("it has first derivatives alone")
        final, outputs = portable.scan(
            recurrence,
            tree.pack_sequence_as(sizes, list(rest[len(states) :])),
            x,
            list(rest[: len(states)]),
            mask=None if mask is None else fixed[0] > 0,
            state_dropout=None if state_dropout is None else fixed[-1],
            return_sequences=return_sequences,
        )
        return [*final, *outputs]

    job = Job(passes, _bridge.call, return_sequences, plain)
    states = [ops.cast(state, "float32") for state in states]
    results = _bridge.differentiable(job, fixed, [inputs, *states, *tree.flatten(weights)])
    return results[: len(states)], results[len(states) :]


def _vectors(batch_size: int | None) -> Vectors:
    """A few sequences are quicker one at a time than in vectors that are mostly empty."""
    vectors = Vectors.here()
    return ONE_LANE if batch_size is not None and 4 * batch_size <= vectors.lanes else vectors


def _passes(
    recurrence: Recurrence, sizes: Weights, form: tuple[int, bool, bool], vectors: Vectors
) -> Passes:
    key = recurrence, tuple(tree.flatten(sizes)), form, vectors
    if (passes := _programs.get(key)) is None:
        passes = Passes(loop_of(recurrence, sizes, *form), vectors)
        try:
            _bridge.prepare()
            passes.forward_address  # noqa: B018
        except OSError as error:
            passes = str(error)
        if len(_programs) >= _MAX_PROGRAMS:
            _programs.clear()
        _programs[key] = passes
    if isinstance(passes, str):
        raise Obstacle(passes)
    return passes
