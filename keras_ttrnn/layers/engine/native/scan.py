"""Plan a recurrence for C or CUDA, compile it and run it. One build takes any batch and length."""

import contextlib
import functools
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from keras_ttrnn.layers.backend.compat import Tensor, tree
from keras_ttrnn.layers.backend.devices import allows_tf32
from keras_ttrnn.layers.backend.ops import known, ops
from keras_ttrnn.layers.engine import NativeUnavailableError, contraction, engine, raise_if_native
from keras_ttrnn.layers.engine.activations import in_graph_form
from keras_ttrnn.layers.engine.contraction import ScanInputs, ScanResult
from keras_ttrnn.layers.engine.native.bridge import Job, TensorDevice, bridge
from keras_ttrnn.maths.graph.passes import Passes
from keras_ttrnn.maths.graph.recurrence import Cores, LoopOptions, Recurrence, Weights, loop_of
from keras_ttrnn.maths.tt.plans import TYPICAL_BATCH, Plan, allowed_plans
from keras_ttrnn.maths.tt.shapes import TTShape
from keras_ttrnn.targets.c.lanes.passes import ONE_LANE, LanePasses, Vectors
from keras_ttrnn.targets.cuda import driver
from keras_ttrnn.targets.cuda.launching import CudaPasses, agrees
from keras_ttrnn.targets.cuda.schedule import TOO_MANY_REGISTERS, Storage, Sweeps, TooLargeError

Built = TypeVar("Built")
Build = tuple[Recurrence, Passes]  # The recurrence has the plans that the passes follow.

_MAX_BUILDS = 256

_builds: dict[Hashable, object] = {}
_building = threading.Lock()  # Two threads must not both register a bridge's operation.


def is_wanted(device: TensorDevice) -> bool:
    """The default engine uses generated code only where the call is certain never to be saved."""
    if engine() == "native":
        return not bridge().is_for_export()
    is_default = engine() == "auto" and device.kind in bridge().DEFAULT_KINDS
    return is_default and bridge().is_never_saved()


def scan(
    recurrence: Recurrence,
    cores: Cores,
    data: ScanInputs,
    return_sequences: bool,
    device: TensorDevice,
    may_use_cudnn: bool,
) -> ScanResult:
    """Run the loop. Half precision is computed in float32.

    Raises:
        NativeUnavailableError, OSError: Before any work on the inputs. That includes the case
            that `may_use_cudnn`, and cuDNN is likely to be faster.
    """
    inputs, states, mask, dropout = data
    if (dtype := ops.dtype(inputs)) == "float64":
        raise NativeUnavailableError("the layer computes in float64")
    if reason := bridge().obstacle([inputs, *states, *cores.flat()]):
        raise NativeUnavailableError(reason)
    counts = len(states), cores.biases, len(cores.activation)
    options = LoopOptions(*counts, is_masked=mask is not None, has_dropout=dropout is not None)
    batch = known(inputs.shape[0])
    if device.kind == "cpu":
        planned, passes = _compiled_c(recurrence, options, batch)
    elif device.kind == "cuda":
        may_round = dtype != "float32" or allows_tf32()
        cudnn_batch = (batch or TYPICAL_BATCH) if may_use_cudnn else None
        planned, passes = _compiled_cuda(recurrence, options, device, may_round, cudnn_batch)
    else:
        raise NativeUnavailableError(f"it has no code for the device {device.kind!r}")
    if not planned.plan.steps:
        inputs = contraction.input_product(recurrence, cores, inputs)
        cores = cores._replace(kernel=[[]])
    # The CUDA kernels read the cores as they are stored, and the C takes matrices.
    cores = contraction.merged(planned, cores)
    weights: Cores | Weights = planned.arranged(cores, ops) if device.kind == "cpu" else cores

    def plain(fixed: list[Tensor], x: Tensor, *rest: Tensor) -> list[Tensor]:
        raise_if_native("it has only first derivatives")
        given = tree.pack_sequence_as(weights, list(rest[len(states) :]))
        given = planned.arranged(given, ops) if isinstance(given, Cores) else given
        held = None if mask is None else fixed[0] > 0, None if dropout is None else fixed[-1]
        data = ScanInputs(x, list(rest[: len(states)]), *held)
        final, outputs = contraction.portable_scan(planned, given, data, return_sequences)
        return [*final, *outputs]

    fixed = [ops.cast(each, "float32") for each in (mask, dropout) if each is not None]
    sources = [ops.cast(each, "float32") for each in (inputs, *states, *weights.flat())]
    job = Job(passes, device, return_sequences, plain)
    results = [ops.cast(each, dtype) for each in bridge().differentiable(job, fixed, sources)]
    return results[: len(states)], results[len(states) :]


def _cached(key: Hashable, build: Callable[[], Built]) -> Built:
    """Build once. A failure is cached too, so that later calls fall back at once."""
    with _building:
        if key not in _builds:
            if len(_builds) >= _MAX_BUILDS:
                _builds.clear()
            try:
                _builds[key] = build()
            except (NativeUnavailableError, OSError) as error:
                _builds[key] = NativeUnavailableError(str(error))
        built = _builds[key]
    if isinstance(built, NativeUnavailableError):
        raise NativeUnavailableError(*built.args)
    return cast(Built, built)


def _without_plans(recurrence: Recurrence) -> Hashable:
    return tuple(value for value in vars(recurrence).values() if not isinstance(value, Plan))


# C, on a CPU

_MAX_STEP_SIZE = 2**22  # Numbers of one product, for one sequence.
# Costs, in operations for one row.
_MOVE = 8  # To write a number between two products, and to read it again.
_SEPARATE_SUM = 8  # For each number of a result that has to be added to another afterwards.
_ROWS_A_MERGE = 256


def _compiled_c(recurrence: Recurrence, options: LoopOptions, batch: int | None) -> Build:
    vectors = Vectors.here()
    if batch is not None and 4 * batch <= vectors.lanes:
        vectors = ONE_LANE  # One sequence at a time is quicker than vectors that are mostly empty.

    def build() -> Build:
        planned = planned_for_cpu(recurrence)
        passes = LanePasses(loop_of(in_graph_form(planned), options), vectors)
        bridge().prepare()
        _ = passes.forward_pass  # Compile it now, while another engine can still take over.
        return planned, passes

    return _cached((_without_plans(recurrence), options, vectors), build)


def planned_for_cpu(recurrence: Recurrence) -> Recurrence:
    """Return it with the plans that suit C, whose time goes mostly into multiplying."""
    recurrent_plan = _cheapest(recurrence.recurrent_kernel.train)
    may_join = recurrent_plan.steps[-1].before == 1 and recurrence.equations.sums_products
    plan = _cheapest(recurrence.kernel.train, recurrent_plan if may_join else None)
    if max(plan.largest_intermediate, recurrent_plan.largest_intermediate) > _MAX_STEP_SIZE:
        raise NativeUnavailableError(f"a step holds over {_MAX_STEP_SIZE:,} numbers a sequence")
    return recurrence.with_plans(plan, recurrent_plan)


@functools.lru_cache(maxsize=512)
def _cheapest(shape: TTShape, added_to: Plan | None = None) -> Plan:
    def cost(plan: Plan) -> float:
        moves = _MOVE * sum(step.result_size for step in plan.steps)
        is_joinable = plan.ends_like(added_to) if added_to else plan.steps[-1].before == 1
        separate = 0 if is_joinable else _SEPARATE_SUM * shape.columns
        return plan.operations + moves + separate + plan.merge_operations / _ROWS_A_MERGE

    return min(allowed_plans(shape), key=cost)


# CUDA, on an NVIDIA GPU

_PLANS_TRIED = 3  # For each kernel.
_MAX_WEIGHTS = 2**17  # Their gradients are added up in a multiprocessor's 2**16 registers.
# The time of cuDNN's step, forwards and backwards, in cycles of an H100.
_CUDNN_STEP = 40_000  # For any batch.
_CUDNN_TURN = 3500  # For each sequence that a multiprocessor has, besides its products.
_CUDNN_RATES = {True: 400, False: 64}  # A multiprocessor's multiply-adds a cycle, by use of TF32.


def _compiled_cuda(
    recurrence: Recurrence,
    options: LoopOptions,
    device: TensorDevice,
    may_round: bool,
    cudnn_batch: int | None,
) -> Build:
    gpu = _cached(device, lambda: driver.find_gpu(device.number))
    key = _without_plans(recurrence), options, gpu, (tf32 := may_round and gpu.has_tf32)
    planned, passes = _cached(key, lambda: planned_for_gpu(recurrence, options, gpu, tf32))
    if cudnn_batch and not _beats_cudnn(planned, passes, cudnn_batch):
        raise NativeUnavailableError("cuDNN is faster at this batch size")
    _cached(passes, lambda: _compile_and_check(passes))
    return planned, passes


def planned_for_gpu(
    recurrence: Recurrence, options: LoopOptions, gpu: driver.Gpu, tf32: bool
) -> tuple[Recurrence, CudaPasses]:
    """Choose the quickest pair of plans that fits in a multiprocessor. Nothing is compiled yet.

    If no pair fits, the product with the input kernel is left out of the loop.
    """
    error = TooLargeError(TOO_MANY_REGISTERS)
    recurrent_plans = _in_fewest_tiles(recurrence.recurrent_kernel.train)
    input_plans = _in_fewest_tiles(recurrence.kernel.train) if recurrence.plan.steps else None
    candidates = []
    for plans in itertools.product(input_plans or [recurrence.plan], recurrent_plans):
        if sum(s.contracted * s.produced for plan in plans for s in plan.steps) > _MAX_WEIGHTS:
            continue
        planned = recurrence.with_plans(*plans)
        loop = loop_of(in_graph_form(planned), options)
        storage = Storage.of(loop, planned, options)
        for splits_sums in (True, False):
            with contextlib.suppress(TooLargeError):
                candidates.append((planned, Sweeps(loop, storage, tf32, splits_sums)))
    for planned, sweeps in sorted(candidates, key=lambda candidate: candidate[1].cycles):
        try:
            return planned, CudaPasses(sweeps, gpu)
        except TooLargeError as too_large:
            error = too_large
    if input_plans:
        return planned_for_gpu(recurrence.after_input_product(), options, gpu, tf32)
    raise error


@functools.lru_cache(maxsize=512)
def _in_fewest_tiles(shape: TTShape) -> list[Plan]:
    """Return the likeliest plans for tensor cores, which round every size up to 8."""

    def tiles(plan: Plan) -> int:
        sizes = ((s.produced, s.contracted, s.before * s.after) for s in plan.steps)
        return sum(math.prod(math.ceil(size / 8) for size in each) for each in sizes)

    return sorted(allowed_plans(shape), key=tiles)[:_PLANS_TRIED]


def _beats_cudnn(recurrence: Recurrence, passes: CudaPasses, batch: int) -> bool:
    """Our step is short, but with more sequences than multiprocessors they have to take turns."""
    sweeps, kernel = passes.sweeps, recurrence.kernel
    inputs = kernel.inputs if recurrence.plan.steps else 0
    dense = 3 * (inputs + kernel.units) * kernel.gates * kernel.units  # Both passes.
    turns = batch / passes.gpu.multiprocessors
    each = _CUDNN_TURN + dense / _CUDNN_RATES[sweeps.block.has_tensor_cores]
    return math.ceil(turns) * sweeps.cycles < _CUDNN_STEP + turns * each


def _compile_and_check(passes: CudaPasses) -> None:
    """Warn and raise if the kernels cannot run or are wrong. Neither should go unnoticed."""
    try:
        if agrees(passes):
            return
        reason = "their results differ from the reference's"
    except OSError as error:
        reason = str(error)
    message = f"The CUDA kernels of a layer cannot be used on the {passes.gpu.name}: {reason}"
    warnings.warn(f"{message}. A slower engine is used instead.", RuntimeWarning, stacklevel=2)
    raise NativeUnavailableError(message)
