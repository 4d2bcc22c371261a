"""Taps, streams that wait for them, and unrolling: every target against the interpreter."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn.export.c.running import CRunner
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph import streams
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.integers.quantising import quantise
from keras_ttrnn.maths.graph.interpreter import evaluate, outputs_of
from keras_ttrnn.targets.c import writing
from keras_ttrnn.targets.onnx import models
from keras_ttrnn.targets.onnx.runtime import session
from tests.export.c.programs import slow_except
from tests.export.models import needs_compiler
from tests.maths.graph import drawing
from tests.oracle import assert_close

STREAMING = ["padded", "centred", "residual"]
KINDS = [
    ("padded", "padded", "padded"),
    ("residual", "residual", "residual", "centred"),
    ("centred", "residual", "padded"),
    ("mirrored", "late", "residual"),
    ("late", "centred", "mirrored"),
]


def inputs_for(graph, rng, steps, count=3):
    shapes = ([size or steps for size in port.shape] for port in graph.inputs)
    return [np.float32(rng.normal(size=(count, *shape))) for shape in shapes]


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(-3, 3), st.integers(1, 4)), max_size=4))
def test_a_clock_counts_as_its_changes_do_one_by_one(changes):
    clock, counts = Clock(None), np.arange(-400, 2000)
    for times, plus, over in changes:
        clock, counts = clock.changed(times, plus, over), (counts * times + plus) // over
    assert [clock.steps(steps) for steps in range(50)] == list(np.maximum(counts[400:450], 0))
    assert clock.steps(clock.delay) == 0 < clock.steps(clock.delay + 1)


@given(
    width=st.integers(1, 8),
    stride=st.integers(1, 3),
    ends=st.tuples(st.integers(-2, 4), st.integers(-2, 4)),
    edge=st.sampled_from([n.Edge.ZEROS, n.Edge.MIRROR]),
)
def test_taps_are_windows_of_the_padded_sequence(width, stride, ends, edge):
    x, values = n.Input(2, Clock(None)), np.arange(1.0, 27).reshape(13, 2)
    mode = "reflect" if edge is n.Edge.MIRROR else "constant"
    padded = np.pad(values, [(4, 4), (0, 0)], mode)[4 - ends[0] : 17 + ends[1]]
    expected = [padded[t : t + width].ravel() for t in range(0, len(padded) - width + 1, stride)]
    taps = f.taps(x, width, stride, *ends, edge)
    np.testing.assert_array_equal(evaluate(taps, {x: values}), expected)
    in_onnx = session(models.whole_model(drawing.graph_of(x, taps)).SerializeToString())
    np.testing.assert_array_equal(in_onnx.run(None, {"input": np.float32([values])}), [[expected]])


@needs_compiler
@pytest.mark.parametrize("seed", slow_except(range(len(KINDS)), 4))
def test_exported_code(seed, rng):
    graph = drawing.with_taps(seed, KINDS[seed])
    integers = quantise(graph, [inputs_for(graph, rng, 100, 30)])
    in_c, in_integers = (CRunner(writing.write(each, "m")) for each in (graph, integers))
    in_onnx = session(models.whole_model(graph).SerializeToString())
    for steps in (150, 151, 152):  # More than are kept.
        x = inputs_for(graph, rng, steps)
        expected = outputs_of(graph, x)
        assert_close(list(in_c(x).values()), expected)
        assert_close(in_onnx.run(None, {"x": x[0], "vector": x[1]}), expected)
        frames = [form.integers(each) for form, each in zip(integers.inputs, x, strict=True)]
        exact = zip(integers.outputs, outputs_of(integers.graph, frames), strict=True)
        for actual, (form, y), real in zip(in_integers(x).values(), exact, expected, strict=True):
            np.testing.assert_array_equal(actual, form.values(y))
            assert np.sqrt(np.mean((actual - real) ** 2)) < 0.02


@settings(max_examples=12)
@given(seed=st.integers(0, 99), kinds=st.lists(st.sampled_from(STREAMING), min_size=2, max_size=3))
def test_a_stream_gives_the_first_steps_of_the_whole(seed, kinds):
    graph = drawing.with_taps(seed, kinds, 200)
    stream, x = streams.as_stream(graph), inputs_for(graph, np.random.default_rng(0), None, 1)
    assert not streams.looking_ahead(stream)
    early, whole = (outputs_of(each, x)[0] for each in (stream, graph))
    assert whole.shape[1] - 9 <= early.shape[1] <= whole.shape[1]
    assert_close(early, whole[:, : early.shape[1]], 1e-12)


@needs_compiler
@pytest.mark.parametrize("seed", slow_except(range(3), 2))
def test_a_stream_in_c(seed, rng):
    graph = drawing.with_taps(seed, KINDS[seed])
    x = inputs_for(graph, rng, 96)
    stream = streams.as_stream(graph)
    assert_close(list(CRunner(writing.write(stream, "m"))(x).values()), outputs_of(stream, x))
    integers = quantise(graph, [x])
    run = CRunner(writing.write(replace(integers, graph=streams.as_stream(integers.graph)), "m"))
    early, whole = (each(x)["rows"] for each in (run, CRunner(writing.write(integers, "m"))))
    np.testing.assert_array_equal(early, whole[:, : early.shape[1]])


@pytest.mark.parametrize("seed", range(6))
def test_unrolling_changes_no_output(seed, rng):
    for graph in (drawing.model(seed, 6), drawing.with_taps(seed, KINDS[seed % len(KINDS)], 60)):
        flat, x = streams.unrolled(graph), inputs_for(graph, rng, None)
        assert not any(node.clock for node in flat.nodes)
        expected = [y.reshape(len(y), -1) for y in outputs_of(graph, x)]
        assert_close(outputs_of(flat, x), expected, 1e-6)
