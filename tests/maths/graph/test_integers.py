"""Quantisation, against the graph that it came from; and its C, against the interpreter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn.export.c.running import CRunner
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.integers import nodes as i
from keras_ttrnn.maths.graph.integers import quantising
from keras_ttrnn.maths.graph.integers.calibration import Form
from keras_ttrnn.maths.graph.integers.quantising import quantise
from keras_ttrnn.maths.graph.integers.sums import Sum
from keras_ttrnn.maths.graph.interpreter import evaluate
from keras_ttrnn.maths.graph.schedule import of_kind
from keras_ttrnn.targets.c import writing
from tests.export.c.programs import slow_except
from tests.export.models import needs_compiler
from tests.maths.graph import drawing

SEEDS = range(6)
EXTREMES = [i.LEAST, i.LEAST + 1, -1, 0, 1, i.MOST]


def with_mean(graph):
    output = f.mean_over_time(graph.output) if graph.output.clock else graph.output
    return drawing.graph_of(graph.input, output)


def through(integers, x):
    frames = integers.inputs[0].integers(x)
    return integers.outputs[0].values(
        evaluate(integers.graph.output, {integers.graph.input: frames})
    )


def assert_within_bounds(values):
    for node, array in values.items():
        least, most = i.bounds(node)
        assert not (array % 1).any()
        assert least <= array.min() <= array.max() <= most


@pytest.mark.slow
def test_the_random_graphs_hold_every_function_of_integers(rng):
    used = set()
    for graph in (with_mean(drawing.model(seed, 6)) for seed in SEEDS):
        nodes = quantise(graph, [[rng.normal(size=(2, 6, graph.input.size))]]).graph.nodes
        used |= {node.function for node in of_kind(n.Pointwise, nodes)}
    assert used >= set(drawing.OF_INTEGERS)


@needs_compiler
@pytest.mark.parametrize("seed", slow_except(SEEDS, 0, 3))
def test_random_graphs_stay_close_and_their_c_is_exact(seed, rng):
    graph = with_mean(drawing.model(seed, 6))
    calibrated, x = rng.normal(size=(2, 200, 6, graph.input.size))
    integers, expected = quantise(graph, [[calibrated]]), evaluate(graph.output, {graph.input: x})
    assert np.sqrt(np.mean((through(integers, x) - expected) ** 2)) < 0.05 * expected.std(0).mean()

    x = np.float32([*x[:20], *(1e4 * x[:20]), *np.sign(x[:20]) * 1e30])
    run = CRunner(writing.write(integers, "m"))
    np.testing.assert_array_equal(run(x), through(integers, x))
    frames = rng.choice(EXTREMES, x.shape)
    evaluate(integers.graph.output, {integers.graph.input: frames}, assert_within_bounds)


@settings(max_examples=40)
@given(
    factors=st.lists(st.floats(-1e3, 1e3, width=32), min_size=1, max_size=5),
    offset=st.floats(-1e4, 1e4, width=32),
    exponent=st.integers(-12, 12),
)
def test_a_sum_is_rounded_once_and_saturates(factors, offset, exponent):
    rng, clock, form = np.random.default_rng(0), Clock(None), Form.of(1, 2.0**exponent)
    inputs = {n.Input(1, clock): rng.choice([*EXTREMES, 3, 77, -900], (60, 1)) for _ in factors}
    total = Sum((), np.array([offset]))
    for node, factor in zip(inputs, factors, strict=True):
        total = total.plus(Sum.of(node, Form.of(1, factor)))
    terms = np.array([q * factor for q, factor in zip(inputs.values(), factors, strict=True)])
    exact = np.clip((terms.sum(0) + offset) / form.scale, i.LEAST, i.MOST)
    actual = evaluate(total.at(form), inputs, assert_within_bounds)
    # Each factor keeps about 12 bits of the largest. Terms too large for 32 bits are clipped.
    sizes = abs(np.array(list(inputs.values()))).sum(0) * max(map(abs, factors)) / form.scale
    is_judged = (sizes < 2**27) & (abs(offset) / form.scale < 2**24)
    assert (abs(actual - exact) <= len(factors) + 1 + sizes * 2.0**-8)[is_judged].all()


def test_a_small_magnitude_beside_large_ones_keeps_its_digits(rng):
    x = n.Input(2, Clock(None))
    real, imaginary = x.part(0, 1), x.part(1, 1)
    graph = drawing.graph_of(x, f.sqrt(real * real + imaginary * imaginary))
    pairs = rng.uniform(-1, 1, (500, 1, 2)) * 10 ** rng.uniform(-4, 0, (500, 1, 1))
    errors = through(quantise(graph, [[pairs]]), pairs) - np.linalg.norm(pairs, axis=-1)[..., None]
    assert abs(errors).max() < 2**-12


def test_a_faint_band_of_a_spectrum_has_a_scale_of_its_own(rng):
    x = n.Input(4, Clock(None))
    bands = n.Product(x, n.Matrix(np.diag([1, 1e-3, 1, 1e-3]), "kernel", 1))
    real, imaginary = bands.part(0, 2), bands.part(2, 2)
    graph = drawing.graph_of(x, f.sqrt(real * real + imaginary * imaginary))
    frames = rng.normal(size=(500, 1, 4))
    expected = evaluate(graph.output, {x: frames})
    errors = through(quantise(graph, [[frames]]), frames) - expected
    assert (errors.std((0, 1)) < 0.01 * expected.std((0, 1))).all()


def test_later_rows_make_up_for_the_rounding_of_earlier_ones(rng):
    x = rng.normal(size=(500, 4)) @ rng.normal(size=(4, 30)) + 0.1 * rng.normal(size=(500, 30))
    weights = rng.uniform(-100, 100, (30, 20))
    errors = [
        (x @ (each - weights)).std()
        for each in (quantising._rounded(weights, x.T @ x), np.rint(weights))
    ]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.slow
def test_a_wide_product_cannot_overflow(rng):
    x = n.Input(2000, Clock(None))
    graph = drawing.graph_of(x, n.Product(x, n.Matrix(np.ones((2000, 2)), "kernel", 1)))
    integers = quantise(graph, [[rng.normal(size=(50, 1, 2000))]])
    (product,) = of_kind(i.ScaledProduct, integers.graph.nodes)
    assert 2**30 < abs(product.args[1].values.astype(int)).sum(0).max() * 2**15 < 2**31
