import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.models.importing.operators import OPERATORS
from tests.models.importing.files import normal, run, write
from tests.oracle import assert_close

pytestmark = pytest.mark.backend

WEIGHTS = {
    **{"row": (4,), "column": (6, 1), "M": (4, 5), "N": (2, 6), "scale": (6,), "offset": (6,)},
    **{"K": (4, 6, 3), "depthwise": (12, 1, 2), "bias": (4,), "variance": np.ones(6, "float32")},
    **{
        name: np.float32(x) for name, x in {"low": -0.5, "high": 0.7, "three": 3, "ten": 10}.items()
    },
    "grid": (6, 4),
    **{"one": np.int64([1]), "two": np.int64([2]), "both": np.int64([1, 2])},
}
UNARY = """
    Relu Tanh Sigmoid Softsign Softplus Selu Exp Abs Erf Sin Cos Neg Reciprocal Elu LeakyRelu
    HardSwish HardSigmoid Softmax LogSoftmax GlobalAveragePool GlobalMaxPool LpNormalization
""".split()  # noqa: SIM905
END = 2**31 - 1
FLAG = "z = {} y = Cast <to = 1> (z)"
CASES = [
    *(f"y = {name}(x)" for name in UNARY),
    *(f"y = {name}({a})" for name in ("Add", "Sub", "Mul", "Div") for a in ("x, row", "column, x")),
    *(f"t = Tanh(x) y = {name}(x, row, t)" for name in ("Sum", "Max", "Min")),
    *(
        FLAG.format(f"{name}(x, row)")
        for name in ("Less", "Greater", "LessOrEqual", "GreaterOrEqual")
    ),
    "a = Relu(x) b = Equal(a, x) c = Not(b) y = Where(c, row, x)",
    "a = Less(x, high) b = Less(low, x) c = And(a, b) d = Cast <to = 9> (x) "
    + FLAG.format("Or(c, b)"),
    "a = Abs(x) b = Log(a) c = Sqrt(a) d = Pow(a, high) e = Pow(x, three) y = Sum(b, c, d, e)",
    "y = Clip(x, low, high)",
    "t = Tanh(x) y = Pow(t, ten)",
    "y = PRelu(x, column)",
    *(f"y = {name} <axis = 1> (x)" for name in ("Softmax", "LogSoftmax")),
    *(f"y = {name} <axes = [1]> (x)" for name in ("ReduceMean", "ReduceMax", "ReduceL2")),
    *(f"y = {name} <axes = [2]> (x)" for name in ("ReduceMin", "ReduceL1", "ReduceSumSquare")),
    "y = ReduceSum(x, both)",
    "y = MatMul(x, M)",
    "y = MatMul(N, x)",
    "t = Transpose <perm = [0, 2, 1]> (x) y = MatMul(x, t)",
    """f = ReduceSum <keepdims = 0> (x, two)
    g = Gemm <transB = 1, alpha = 0.5> (f, N, high)
    y = Unsqueeze(g, one)""",
    "y = BatchNormalization(x, scale, offset, scale, variance)",
    "y = InstanceNormalization(x, scale, offset)",
    "y = LayerNormalization(x, row, bias)",
    "y = LayerNormalization <axis = 1> (x, grid)",
    "y = Conv <pads = [2, 0]> (x, K, bias)",
    "y = Conv <pads = [1, 2], strides = [2]> (x, K)",
    'y = Conv <auto_pad = "SAME_LOWER", group = 6> (x, depthwise)',
    "y = MaxPool <kernel_shape = [3], pads = [1, 1]> (x)",
    "y = AveragePool <kernel_shape = [2], pads = [1, 0], count_include_pad = 1> (x)",
]
HARD = "activation_alpha = [0.3], activation_beta = [0.4]"
OF_OTHER_OPSETS = [
    (10, "y = Clip <min = -0.5, max = 0.7> (x)"),
    (11, "y = Softmax(x)"),
    (18, "y = ReduceMean(x, one)"),
    *((20, f"y = {x}") for x in ("Gelu(x)", 'Gelu <approximate = "tanh"> (x)', "Mish(x)")),
    (23, "y = RMSNormalization(x, row)"),
]


def compare(path, x):
    assert_close(tt.import_onnx(path)(x), run(path, x=x)[0], 1e-4)


@pytest.mark.parametrize(("opset", "body"), [*((17, x) for x in CASES), *OF_OTHER_OPSETS])
@pytest.mark.stack
def test_an_operator(opset, body, tmp_path, rng):
    text = f"(float[batch, 6, 4] x) => (float[batch, a, b] y) {{ {body} }}"
    compare(write(tmp_path, text, opset, **WEIGHTS), normal(rng, 5, 6, 4))


def test_no_operator_is_left_untested():
    tested = " ".join([*CASES, *(body for _, body in OF_OTHER_OPSETS)]).replace("(", " ").split()
    assert OPERATORS.keys() <= set(tested)


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("LSTM", 'direction = "reverse"'),
        ("LSTM", 'direction = "bidirectional"'),
        (
            "LSTM",
            f'activations = ["HardSigmoid", "Relu", "Relu"], {HARD}',
        ),
        ("GRU", 'direction = "bidirectional", linear_before_reset = 1'),
        (
            "GRU",
            f'activations = ["HardSigmoid", "Tanh"], {HARD}, linear_before_reset = 1',
        ),
        ("GRU", 'activations = ["Sigmoid", "Relu"]'),
        ("RNN", 'direction = "bidirectional"'),
    ],
)
def test_a_recurrent_operator_with_all_its_states(kind, attributes, tmp_path, rng):
    count, gates = 1 + ("bidirectional" in attributes), {"LSTM": 4, "GRU": 3, "RNN": 1}[kind]
    states = "hc"[: 1 + (kind == "LSTM")]
    ends = [", ".join(f"float[{count}, batch, 4] {x}{end}" for x in states) for end in "01"]
    steps = "steps" if "reverse" in attributes else 6  # A free length takes far longer to check.
    text = f"""(float[{steps}, batch, 3] x, {ends[0]})
        => (float[{steps}, {count}, batch, 4] y, {ends[1]}) {{
        y, {", ".join(f"{x}1" for x in states)} = {kind} <hidden_size = 4, {attributes}>
            (x, W, R, B, , {", ".join(f"{x}0" for x in states)})
    }}"""
    sizes = {"W": (count, 4 * gates, 3), "R": (count, 4 * gates, 4), "B": (count, 8 * gates)}
    path = write(tmp_path, text, **sizes)
    feeds = {"x": normal(rng, 6, 5, 3), **{f"{x}0": normal(rng, count, 5, 4) for x in states}}
    outputs = tt.import_onnx(path)({name: x.swapaxes(0, 1) for name, x in feeds.items()})
    y, *finals = run(path, **feeds)
    assert_close(outputs["y"], y.transpose(2, 0, 1, 3), 1e-4)
    for name, final in zip(states, finals, strict=True):
        assert_close(outputs[f"{name}1"], final.swapaxes(0, 1), 1e-4)


@st.composite
def moves(draw):
    """Return ONNX's text for some moves, their constants, and the same in NumPy."""
    x, lines, constants = np.arange(2 * 4 * 6, dtype="float32").reshape(2, 4, 6), [], {}
    start, names = x, (f"c{index}" for index in itertools.count())

    def constant(values):
        constants[name := next(names)] = np.int64(values)
        return name

    for index in range(draw(st.integers(1, 4))):
        axis, kind = draw(st.sampled_from([1, 2])), draw(st.integers(0, 5))
        size = x.shape[axis]
        if kind == 0:
            x, call = x.swapaxes(1, 2), "Transpose <perm = [0, 2, 1]> ({})"
        elif kind == 1:
            x = x.reshape(2, x.shape[2], -1)
            call = f"Reshape({{}}, {constant([0, *x.shape[1:]])})"
        elif kind == 2:
            taken = draw(st.lists(st.integers(0, size - 1), min_size=1, max_size=5))
            x, call = x.take(taken, axis), f"Gather <axis = {axis}> ({{}}, {constant(taken)})"
        elif kind == 3:
            x, call = np.concatenate([x, x], axis), f"Concat <axis = {axis}> ({{0}}, {{0}})"
        else:
            pads, mode = np.zeros((3, 2), int), "reflect" if kind == 4 else "constant"
            pads[axis] = draw(st.integers(0, size - 1)), draw(st.integers(0, size - 1))
            x = np.pad(x, pads, mode)
            call = f'Pad <mode = "{mode}"> ({{}}, {constant(pads.T.ravel())})'
        lines.append(f"x{index + 1} = {call.format(f'x{index}')}")
    return " ".join([*lines, f"y = Identity(x{len(lines)})"]), constants, start, x


@settings(max_examples=30)
@given(moves())
def test_any_moves(tmp_path_factory, case):
    body, constants, x, expected = case
    text = f"(float[batch, 4, 6] x0) => (float[batch, a, b] y) {{ {body} }}"
    path = write(tmp_path_factory.mktemp("moves"), text, **constants)
    assert_close(tt.import_onnx(path)(x), expected)


@pytest.mark.parametrize(
    ("start", "stop", "stride"),
    [(2, END, 1), (0, -3, 1), (-4, END, 1), (0, 5, 1), (1, END, 2), (-1, -END, -1), (-2, -1, 1)],
)
def test_a_slice_of_any_length(start, stop, stride, tmp_path, rng):
    text = "(float[batch, steps, 3] x) => (float[batch, kept, 3] y) {y = Slice(x, a, b, c, d)}"
    ends = dict(zip("abcd", np.int64([[start], [stop], [1], [stride]]), strict=True))
    x = normal(rng, 2, 11, 3)
    assert_close(tt.import_onnx(write(tmp_path, text, **ends))(x), x[:, start:stop:stride])


def test_a_slice_that_no_trace_shows_needs_the_length(tmp_path, rng):
    text = "(float[batch, steps, 3] x) => (float[batch, kept, 3] y) {y = Slice(x, a, b, c)}"
    path = write(tmp_path, text, a=np.int64([-200]), b=np.int64([END]), c=np.int64([1]))
    with pytest.raises(ValueError, match=r"more steps than were traced.*one size of 'steps'"):
        tt.import_onnx(path)
    x = normal(rng, 2, 300, 3)
    assert_close(tt.import_onnx(path, {"steps": 300})(x), x[:, -200:])
