"""Every target against the interpreter, on random graphs."""

import functools
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from keras_ttrnn.export.c.running import CRunner
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.interpreter import evaluate
from keras_ttrnn.maths.graph.schedule import needed, of_kind
from keras_ttrnn.targets.c import compiler as c_compiler
from keras_ttrnn.targets.c import writing
from keras_ttrnn.targets.c.lanes import passes as lanes
from keras_ttrnn.targets.c.lanes.passes import ONE_LANE, LaneModel, LanePasses, Vectors, numpy_call
from keras_ttrnn.targets.onnx import models
from keras_ttrnn.targets.onnx.runtime import session
from tests.export.c.programs import slow_except
from tests.maths.graph import drawing
from tests.maths.graph.differences import assert_both_passes
from tests.oracle import assert_close, slow

SEEDS = range(6)
MINGW = "x86_64-w64-mingw32-gcc-posix"
AVX_512, AVX2, NEON = Vectors(16, 32), Vectors(8, 16), Vectors(4, 32)


def test_the_random_graphs_hold_every_function():
    for roots in (
        [drawing.model(seed, 6).output for seed in SEEDS],
        [state for seed in SEEDS for state in drawing.loop(seed, 1, 1)[0].states],
    ):
        used = {node.function for node in of_kind(n.Pointwise, needed(roots, within_loop=False))}
        assert used == set(drawing.FUNCTIONS)


@pytest.mark.parametrize("seed", slow_except(SEEDS, 0, 1))
def test_exported_code(seed, rng):
    graph = drawing.model(seed, 6)
    x = rng.normal(size=(19, 6, graph.input.size)).astype(np.float32)
    expected = evaluate(graph.output, {graph.input: x})
    assert_close(evaluate(graph.output, {graph.input: x[3]}), expected[3], 1e-12)
    assert expected.std(0).max() > 0.01
    assert_close(CRunner(writing.write(graph, "m"))(x), expected)
    in_onnx = session(models.whole_model(graph).SerializeToString())
    assert_close(in_onnx.run(None, {"input": x})[0], expected)
    assert LaneModel.can_run(graph) == (seed in (0, 1, 3))
    if LaneModel.can_run(graph):
        assert_close(LaneModel(graph, threads=2)(x), expected)


@pytest.mark.parametrize("steps", [8, 9, 10])
def test_a_record_that_would_be_too_large_is_replayed(steps, monkeypatch):
    loop, given = drawing.loop(1, 17, steps)

    def record_size_and_gradients():
        passes, call = LanePasses(loop, AVX2), numpy_call(threads=1)
        finals, sequence, record = passes.forward(call, given, (17, steps), True, records=True)
        rest = [record, *finals, sequence]
        return record.nbytes, passes.backward(call, given, (17, steps), rest, True)

    whole, expected = record_size_and_gradients()
    monkeypatch.setattr(lanes, "record_limit", lambda: whole // (steps + 1) * 4)
    size, gradients = record_size_and_gradients()
    assert size < whole / 2
    assert_close(gradients, expected, 1e-6)


@pytest.mark.parametrize(
    ("container", "expected"), [("max\n", 2**32), (f"{2**34}\n", 2**30), ("1000\n", 2**29)]
)
def test_a_record_takes_a_share_of_the_memory(container, expected, tmp_path, monkeypatch):
    (tmp_path / "limit").write_text(container)
    monkeypatch.setattr(lanes, "_CONTAINER_LIMITS", [tmp_path / "limit", tmp_path / "missing"])
    monkeypatch.setattr(lanes.os, "sysconf", {"SC_PHYS_PAGES": 2**24, "SC_PAGE_SIZE": 2**12}.get)
    assert lanes.record_limit() == expected


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which(MINGW), reason="needs MinGW")
def test_both_passes_compile_for_windows(monkeypatch):
    monkeypatch.setattr(c_compiler, "find", lambda: (MINGW,))  # Its builds do not load here.
    built, load = [], c_compiler.load

    def kept(path):
        built.append(Path(path).read_bytes()[:2])
        return SimpleNamespace(run=None)

    monkeypatch.setattr(c_compiler, "load", functools.partial(load, opener=kept))
    passes = LanePasses(drawing.loop(0, 1, 1)[0], AVX2)
    passes.forward_pass, passes.backward_pass  # noqa: B018
    assert built == [b"MZ", b"MZ"]


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("seed", "vectors", "compiler"),
    [
        pytest.param(0, AVX_512, "gcc", marks=slow),
        (1, AVX2, "gcc"),
        pytest.param(2, NEON, "gcc", marks=slow),
        pytest.param(3, ONE_LANE, "gcc", marks=slow),
        pytest.param(4, AVX2, "clang", marks=slow),
        pytest.param(5, ONE_LANE, "clang", marks=slow),
    ],
)
def test_both_passes_in_lanes(seed, vectors, compiler, monkeypatch, rng):
    monkeypatch.setenv("CC", compiler)
    loop, given = drawing.loop(seed, 2 * vectors.lanes + 1, 3)
    assert_both_passes(LanePasses(loop, vectors), numpy_call(threads=2), given, rng)
