"""Plan a recurrence for an NVIDIA GPU. One build serves every batch and length."""

import contextlib
import functools
import itertools
import math
import warnings
from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.engine import Obstacle
from keras_ttrnn.layers.engine.activations import in_graph_form
from keras_ttrnn.layers.engine.contraction import Cores, arranged
from keras_ttrnn.maths.graph.recurrence import LoopOptions, Recurrence, following, loop_of
from keras_ttrnn.maths.graph.schedule import Loop
from keras_ttrnn.maths.tt.plans import Plan, allowed_plans
from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape
from keras_ttrnn.targets.cuda import checking
from keras_ttrnn.targets.cuda.driver import Card
from keras_ttrnn.targets.cuda.launching import BlockPasses
from keras_ttrnn.targets.cuda.sweeps import Storage, Sweeps, TooLargeError

_PLANS_TRIED = 3  # Of each kernel.
_MOST_WEIGHTS = 2**17  # Their gradients are added up in a multiprocessor's 2**16 registers.
# cuDNN's step, forwards and backwards, in cycles of an H100.
_CUDNN_STEP = 40_000  # For any batch.
_CUDNN_TURN = 3500  # For each sequence that a multiprocessor has, besides its products.
_CUDNN_RATES = {True: 400, False: 64}  # A multiprocessor's multiply-adds a cycle, by use of TF32.

_NUMPY = SimpleNamespace(**vars(np) | {"unstack": list})


def build(
    recurrence: Recurrence, form: LoopOptions, card: Card, has_tf32: bool
) -> tuple[Recurrence, BlockPasses]:
    """Return it with its plans, and its passes, which are not compiled yet.

    An input kernel that does not fit is left out of the loop.
    """
    try:
        return _fitting(recurrence, _in_fewest_tiles(recurrence.kernel.train), form, card, has_tf32)
    except TooLargeError:
        shorter = recurrence.after_input_product()
        return _fitting(shorter, [shorter.plan], form, card, has_tf32)


def _fitting(
    recurrence: Recurrence, input_plans: list[Plan], form: LoopOptions, card: Card, has_tf32: bool
) -> tuple[Recurrence, BlockPasses]:
    """Take the quickest pair of plans that fits in a multiprocessor."""
    options = []
    obstacle = TooLargeError("a step is too large for the registers of a multiprocessor")
    recurrent_plans = _in_fewest_tiles(recurrence.recurrent_kernel.train)
    for plans in itertools.product(input_plans, recurrent_plans):
        if sum(s.contracted * s.produced for plan in plans for s in plan.steps) > _MOST_WEIGHTS:
            continue
        planned = following(recurrence, *plans)
        loop = loop_of(in_graph_form(planned), form)
        storage = _storage(planned, form, loop)
        for splits_sums in (True, False):
            with contextlib.suppress(TooLargeError):
                options.append((planned, Sweeps.of(loop, has_tf32, splits_sums, storage)))
    for planned, sweeps in sorted(options, key=lambda option: option[1].cycles):
        try:
            return planned, BlockPasses(sweeps, card)
        except TooLargeError as error:
            obstacle = error
    raise obstacle


def beats_cudnn(recurrence: Recurrence, passes: BlockPasses, card: Card, batch_size: int) -> bool:
    """A block's step is short, but a batch larger than the card takes its turns."""
    sweeps, kernel = passes.sweeps, recurrence.kernel
    inputs = kernel.inputs if recurrence.plan.steps else 0
    dense = 3 * (inputs + kernel.units) * kernel.gates * kernel.units  # Both passes.
    turns = batch_size / card.multiprocessors
    each = _CUDNN_TURN + dense / _CUDNN_RATES[sweeps.block.has_tensor_cores]
    return math.ceil(turns) * sweeps.cycles < _CUDNN_STEP + turns * each


def compile_and_check(passes: BlockPasses, card: Card) -> None:
    """Raise an `Obstacle` if the kernels cannot run or are wrong. Neither should go unnoticed."""
    try:
        if checking.agrees(passes, card):
            return
        reason = "their results differ from the reference's"
    except OSError as error:
        reason = str(error)
    message = f"The CUDA kernels of a layer cannot be used on the {card.name}: {reason}"
    warnings.warn(f"{message}. A slower engine takes over.", RuntimeWarning, stacklevel=2)
    raise Obstacle(message)


def _storage(recurrence: Recurrence, form: LoopOptions, loop: Loop) -> Storage:
    """Find where `arranged` moves each number of the merged cores, by giving it their positions."""
    sizes: list[int] = []

    def numbered(*shape: int) -> NDArray[np.int64]:
        sizes.append(math.prod(shape))
        return np.arange(sum(sizes[:-1]), sum(sizes)).reshape(shape)

    def trains(shape: KernelShape, plan: Plan) -> list[list[NDArray[np.int64]]]:
        return [
            [numbered(s.contracted * s.produced) for s in plan.steps] for _ in range(shape.trains)
        ]

    kernel = recurrence.kernel
    cores = Cores(
        trains(kernel, recurrence.plan),
        trains(recurrence.recurrent_kernel, recurrence.recurrent_plan),
        [numbered(*[2] * (form.biases - 1), kernel.gates * kernel.units)] if form.biases else [],
        [numbered(kernel.units) for _ in range(form.activation_weights)],
    )
    positions = map(np.ravel, arranged(recurrence, cores, _NUMPY).flat())
    return Storage(sizes, dict(zip(loop.weights, positions, strict=True)))


@functools.lru_cache(maxsize=512)
def _in_fewest_tiles(shape: TTShape) -> list[Plan]:
    """Return the likeliest plans for tensor cores, which round every size up to 8."""

    def tiles(plan: Plan) -> int:
        sizes = ((s.produced, s.contracted, s.before * s.after) for s in plan.steps)
        return sum(math.prod(math.ceil(size / 8) for size in each) for each in sizes)

    return sorted(allowed_plans(shape), key=tiles)[:_PLANS_TRIED]
