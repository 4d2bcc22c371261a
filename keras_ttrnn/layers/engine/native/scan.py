"""Run a recurrence in generated code: C on a CPU, and CUDA on an NVIDIA GPU."""

import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

from keras_ttrnn.layers.backend.compat import Tensor, tree
from keras_ttrnn.layers.backend.ops import known, ops
from keras_ttrnn.layers.engine import Obstacle, cannot_serve, engine, portable
from keras_ttrnn.layers.engine.contraction import Cores, arranged, input_product, merged
from keras_ttrnn.layers.engine.native import for_card, for_cpu
from keras_ttrnn.layers.engine.native.bridge import Device, Job, bridge
from keras_ttrnn.maths.graph.passes import Passes
from keras_ttrnn.maths.graph.recurrence import LoopOptions, Recurrence, Weights
from keras_ttrnn.maths.tt.plans import TYPICAL_BATCH
from keras_ttrnn.targets.cuda import driver as cards

Made = TypeVar("Made")
Build = tuple[Recurrence, Passes]  # The recurrence has the plans that the passes follow.

_MAX_PROGRAMS = 256

_programs: dict[Hashable, object] = {}  # Or the `Obstacle` that prevents one.
_building = threading.Lock()  # A bridge that two threads both loaded would clash with itself.


def is_wanted(device: Device) -> bool:
    """Unasked, it runs only where it is certain that the call stays in this process."""
    if engine() == "native":
        return not bridge().is_for_export()
    return engine() == "auto" and device.kind in bridge().DEFAULT_KINDS and bridge().stays_here()


def scan(
    device: Device,
    recurrence: Recurrence,
    cores: Cores,
    inputs: Tensor,
    states: list[Tensor],
    has_rival: bool,
    *,
    mask: Tensor | None = None,
    state_dropout: Tensor | None = None,
    return_sequences: bool = False,
) -> tuple[list[Tensor], list[Tensor]]:
    """Return what `portable.scan` does. Half precision is computed in float32.

    Args:
        has_rival: Whether cuDNN could run this call, and so should if it is likely to be faster.

    Raises:
        Obstacle, OSError: Before any work on the inputs.
    """
    if (dtype := ops.dtype(inputs)) == "float64":
        raise Obstacle("the layer computes in float64")
    bridge().check([inputs, *states, *cores.flat()])
    options = mask is not None, state_dropout is not None
    form = LoopOptions(len(states), cores.biases, len(cores.activation), *options)
    batch_size = known(inputs.shape[0])
    if device.kind == "cpu":
        planned, passes = _for_cpu(recurrence, form, batch_size)
    elif device.kind == "cuda":
        may_round = dtype != "float32" or bridge().allows_tf32()
        rivals_batch = (batch_size or TYPICAL_BATCH) if has_rival else None
        planned, passes = _for_card(recurrence, form, device, may_round, rivals_batch)
    else:
        raise Obstacle(f"it has no code for the device {device.kind!r}")
    if not planned.plan.steps:
        inputs, cores = input_product(recurrence, cores, inputs), cores._replace(kernel=[[]])
    # The CUDA kernels read the cores as they are stored, and the C takes matrices.
    cores = merged(planned, cores)
    weights: Cores | Weights = arranged(planned, cores) if device.kind == "cpu" else cores

    def plain(fixed: list[Tensor], x: Tensor, *rest: Tensor) -> list[Tensor]:
        cannot_serve("it has first derivatives alone")
        given = tree.pack_sequence_as(weights, list(rest[len(states) :]))
        final, outputs = portable.scan(
            planned,
            arranged(planned, given) if isinstance(given, Cores) else given,
            x,
            list(rest[: len(states)]),
            mask=None if mask is None else fixed[0] > 0,
            state_dropout=None if state_dropout is None else fixed[-1],
            return_sequences=return_sequences,
        )
        return [*final, *outputs]

    fixed = [ops.cast(each, "float32") for each in (mask, state_dropout) if each is not None]
    sources = [ops.cast(each, "float32") for each in (inputs, *states, *weights.flat())]
    job = Job(passes, device, return_sequences, plain)
    results = [ops.cast(each, dtype) for each in bridge().differentiable(job, fixed, sources)]
    return results[: len(states)], results[len(states) :]


def _for_cpu(recurrence: Recurrence, form: LoopOptions, batch_size: int | None) -> Build:
    vectors = for_cpu.vectors_for(batch_size)

    def build() -> Build:
        planned, passes = for_cpu.build(recurrence, form, vectors)
        bridge().prepare()
        _ = passes.forward_pass  # Compile it now, while another engine can still take over.
        return planned, passes

    return _once((_unplanned(recurrence), form, vectors), build)


def _for_card(
    recurrence: Recurrence,
    form: LoopOptions,
    device: Device,
    may_round: bool,
    rivals_batch: int | None,
) -> Build:
    card = _once(device, lambda: cards.card(device.number))
    has_tf32 = may_round and card.has_tf32
    key = _unplanned(recurrence), form, card, has_tf32
    planned, passes = _once(key, lambda: for_card.build(recurrence, form, card, has_tf32))
    if rivals_batch and not for_card.beats_cudnn(planned, passes, card, rivals_batch):
        raise Obstacle("cuDNN is faster at this batch size")
    _once(passes, lambda: for_card.compile_and_check(passes, card))
    return planned, passes


def _unplanned(recurrence: Recurrence) -> Hashable:
    fields = (field.name for field in dataclasses.fields(recurrence))
    return tuple(getattr(recurrence, name) for name in fields if "plan" not in name)


def _once(key: Hashable, make: Callable[[], Made]) -> Made:
    """Remember the result, or the failure."""
    with _building:
        if key not in _programs:
            if len(_programs) >= _MAX_PROGRAMS:
                _programs.clear()
            try:
                _programs[key] = make()
            except (Obstacle, OSError) as error:
                _programs[key] = Obstacle(str(error))
        made = _programs[key]
    if isinstance(made, Obstacle):
        raise Obstacle(*made.args)
    return made  # type: ignore[return-value]
