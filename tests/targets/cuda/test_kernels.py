"""The CUDA kernels against the interpreter: emulated on the CPU, and on a GPU if there is one."""

import dataclasses
import functools
import shutil
import subprocess
import sys

import numpy as np
import pytest

from keras_ttrnn.layers.gru import GRUEquations
from keras_ttrnn.layers.lstm import LSTMEquations
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.recurrence import LoopOptions, Recurrence, loop_of
from keras_ttrnn.maths.graph.schedule import Loop
from keras_ttrnn.maths.tt.designs import Design, Matrices
from keras_ttrnn.maths.tt.plans import in_vectors, lone_row_plan
from keras_ttrnn.targets.cuda import driver, launching, schedule
from keras_ttrnn.targets.cuda.launching import CudaPasses
from keras_ttrnn.targets.cuda.schedule import Storage, Sweeps, TooLargeError
from tests.export.c.programs import slow_except
from tests.maths.graph import drawing
from tests.maths.graph.differences import assert_both_passes
from tests.oracle import assert_close, slow
from tests.paths import ROOT
from tests.targets.cuda.emulation import EmulatedGpu, races_in
from tests.targets.cuda.real import REAL, needs_a_gpu

SEEDS = slow_except(range(6), 1)


@pytest.fixture(params=["emulated", pytest.param("real", marks=needs_a_gpu)])
def gpu(request):
    """It has one multiprocessor, so that a block takes several sequences in turn."""
    return EmulatedGpu() if request.param == "emulated" else with_(REAL, multiprocessors=1)


def with_(gpu, **changes):
    return dataclasses.replace(gpu, **changes)


def cell_loop(kind="lstm", inputs=5, units=20, rank=2):
    """Return the loop of a masked layer with dropout."""
    equations, gates, form = {
        "lstm": (LSTMEquations(), 4, LoopOptions(2, 1, 0, True, True)),
        "gru": (GRUEquations(reset_after=False), 3, LoopOptions(1, 1, 0, True, True)),
    }[kind]
    kernels = Design(2, rank).kernels(Matrices(inputs, units, 0, gates, True))
    plans = [lone_row_plan(kernel.train, in_vectors) for kernel in kernels]
    may_join = plans[1].steps[-1].before == 1
    return loop_of(Recurrence(equations, f.tanh, f.sigmoid, *kernels, *plans, may_join), form)


def sweeps_of(loop, has_tensor_cores):
    """Each weight has an array of its own."""
    sizes = [weight.size for weight in loop.weights]
    positions = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
    storage = Storage(sizes, dict(zip(loop.weights, positions, strict=True)))
    return Sweeps(loop, storage, has_tensor_cores)


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(schedule, "_MAX_INSTRUCTIONS", 10**6)
    monkeypatch.setattr(schedule, "_MAX_SPILLED", 10**6)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("seed", SEEDS)
def test_random_graphs(seed, gpu, monkeypatch, rng):
    """Odd seeds use tensor cores, which round on a GPU. A third keep no weight in registers."""
    monkeypatch.setattr(schedule, "_REGISTERS", 255 if seed % 3 else 0)
    has_tensor_cores = seed % 2 == 1 and gpu.has_tf32
    loop, given = drawing.loop(seed, 5, 3)
    passes = CudaPasses(sweeps_of(loop, has_tensor_cores), gpu)
    if has_tensor_cores and not isinstance(gpu, EmulatedGpu):
        assert launching.agrees(passes)
    else:
        assert_both_passes(passes, functools.partial(launching.call_on_copies, gpu), given, rng)


def test_rounding_for_tensor_cores_has_no_bias():
    """Cutting the bits off would make these sums of positive terms 7e-4 too small."""
    gpu, rng = EmulatedGpu(flags=()), np.random.default_rng(0)
    x, matrix = n.Input(40, clock := Clock(None)), n.Argument(40 * 24)
    state = n.State(24, clock, "state")
    state.next = n.Product(x, matrix)
    passes = CudaPasses(sweeps_of(Loop((x,), (), (state,), (matrix,)), True), gpu)
    given = [rng.random(shape, np.float32) for shape in ((8, 1, 40), (8, 24), (40, 24))]
    call = functools.partial(launching.call_on_copies, gpu)
    (final,), *_ = passes.forward(call, given, given[0].shape[:2], False, False)
    errors = final / (given[0][:, 0] @ given[2]) - 1
    assert 0 < abs(errors).max() < 5e-4
    assert abs(errors.mean()) < 1e-4


def test_tanh_keeps_the_digits_of_small_numbers(gpu):
    """A cell that works in its linear range holds small states, and sums them for long."""
    x = n.Input(200, clock := Clock(None))
    state, scale = n.State(200, clock, "state"), n.Argument(1)
    state.next = f.tanh(x * scale)
    passes = CudaPasses(sweeps_of(Loop((x,), (), (state,), (scale,)), False), gpu)
    values = np.float32(np.geomspace(1e-6, 50, 100) * [[1], [-1]]).reshape(1, 1, 200)
    given, call = (
        [values, values[0], np.ones(1, "float32")],
        functools.partial(launching.call_on_copies, gpu),
    )
    (final,), *_ = passes.forward(call, given, (1, 1), False, False)
    np.testing.assert_allclose(final, np.tanh(values[0]), rtol=3e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("any_size")
def test_a_record_that_would_be_too_large_is_replayed(gpu):
    loop, given = drawing.loop(1, 3, 14)
    call = functools.partial(launching.call_on_copies, gpu)

    def record_size_and_results(gpu):
        passes = CudaPasses(sweeps_of(loop, False), gpu)
        finals, sequence, record = passes.forward(call, given, (3, 14), True, records=True)
        gradients = passes.backward(call, given, (3, 14), [record, *finals, sequence], True)
        return record.nbytes, [finals, sequence, *gradients]

    whole, expected = record_size_and_results(gpu)
    size, results = record_size_and_results(with_(gpu, memory_bytes=16 * whole * 4 // 14))
    assert size < whole * 4 / 14
    assert_close(results, expected, 1e-6)


def test_empty_arrays_and_ones_that_do_not_fit(gpu, rng):
    loop, call = cell_loop(), functools.partial(launching.call_on_copies, gpu)
    passes = CudaPasses(sweeps_of(loop, False), gpu)

    def arguments(*axes):
        lead = dict.fromkeys(loop.frames, axes) | dict.fromkeys(loop.weights, ())
        shapes = [(*lead.get(node, axes[:1]), node.size) for node in loop.arguments]
        return [rng.normal(size=shape).astype("float32") for shape in shapes]

    for axes in ((0, 3), (2, 0)):
        given = arguments(*axes)
        finals, sequence, record = passes.forward(call, given, axes, True, True)
        _, h, c, *weights = passes.backward(call, given, axes, [record, *finals, sequence], True)
        assert_close([finals, [h, c]], [given[3:5]] * 2, 0)
        assert not any(map(np.any, weights))
    with pytest.raises(ValueError, match="differ in batch size"):
        passes.forward(call, [arguments(3, 2)[0], *arguments(2, 2)[1:]], (3, 2), True, True)


def test_a_step_that_does_not_fit_is_refused():
    with pytest.raises(TooLargeError, match="registers"):
        sweeps_of(cell_loop(units=4096, rank=16), True)
    with pytest.raises(TooLargeError, match="shared memory, and the GPU has 65,536"):
        CudaPasses(sweeps_of(cell_loop(units=1024), True), EmulatedGpu(shared_bytes=2**16))


@pytest.mark.parametrize(
    "capability", [pytest.param(75, marks=slow), pytest.param(80, marks=slow), 90]
)
def test_nvrtc_compiles_them(capability):
    gpu = EmulatedGpu(capability=capability)
    sources = CudaPasses(sweeps_of(cell_loop("gru"), gpu.has_tf32), gpu).sources()
    assert [driver.compiled(source, capability)[:4] for source in sources] == [b"\x7fELF"] * 3


def test_a_build_is_cached_and_a_failure_names_its_cause(monkeypatch):
    source = 'extern "C" __global__ void run() {}'
    with pytest.raises(driver.CudaError, match="no_such_name"):
        driver.compiled(source.replace("{}", "{ no_such_name(); }"), 80)
    first = driver.compiled(source, 80)
    assert driver.compiled(source, 75) != first
    monkeypatch.delattr(driver._library("nvrtc"), "nvrtcCreateProgram")
    assert driver.compiled(source, 80) == first


@pytest.mark.slow
def test_thread_sanitizer_finds_no_race(tmp_path):
    """Without tensor cores, whose emulation would order the threads of a warp."""
    passes = CudaPasses(sweeps_of(cell_loop("gru"), False), EmulatedGpu())
    forward, backward, _ = passes.sources()
    assert not races_in(forward, tmp_path)
    assert not races_in(backward, tmp_path)
    head, loop = forward.split("--left)")
    assert races_in(head + "--left)" + loop.replace("__syncthreads();", ""), tmp_path)


@needs_a_gpu
@pytest.mark.skipif(not shutil.which("compute-sanitizer"), reason="needs compute-sanitizer")
@pytest.mark.parametrize("tool", ["memcheck", "racecheck"])
def test_compute_sanitizer_finds_nothing(tool):
    code = """
from tests.targets.cuda.test_kernels import *
for loop in cell_loop("lstm", 40, 768), cell_loop("gru", 7, 101), drawing.loop(0, 1, 1)[0]:
    for has_tensor_cores in {False, REAL.has_tf32}:
        for gpu in REAL, with_(REAL, memory_bytes=0):
            assert launching.agrees(CudaPasses(sweeps_of(loop, has_tensor_cores), gpu))
"""
    command = ["compute-sanitizer", "--tool", tool, "--error-exitcode", "1"]
    command += ["--report-api-errors", "no", sys.executable]  # The bindings probe for functions.
    done = subprocess.run([*command, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert " 0 errors" in done.stdout.replace("(", " ")
