"""Small ONNX files, written as text, and ONNX Runtime as their oracle."""

import numpy as np
import onnx
import onnx.parser
import onnxruntime

from tests.paths import ROOT

FIXTURES = ROOT / "tests/fixtures/onnx"


def write(folder, text, opset=17, **weights):
    """A weight is an array, or the shape of a random one."""
    model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["" : {opset}]> model {text}')
    rng = np.random.default_rng(0)
    for name, value in weights.items():
        array = np.float32(rng.normal(0, 0.5, value)) if isinstance(value, tuple) else value
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(array), name))
    onnx.save(model, path := folder / "model.onnx")
    return path


def session(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    return onnxruntime.InferenceSession(str(path), options)


def run(path, **inputs):
    return session(path).run(None, inputs)


def normal(rng, *shape):
    return np.float32(rng.normal(size=shape))


def voice_detector(folder, units=16):
    """A step with all that a published one has: a free length, a setting, `If`, a packed state."""
    text = f"""(float[batch, samples] input, float[2, batch, {units}] state, int64 sr)
        => (float[batch, 1] output, float[2, batch, {units}] stateN) {{
        padded = Pad <mode = "reflect"> (input, pads)
        channel = Unsqueeze(padded, one)
        waves = Conv <strides = [32]> (channel, basis)
        real, imaginary = Split <axis = 1> (waves)
        a = Pow(real, two)
        b = Pow(imaginary, two)
        power = Add(a, b)
        size = Sqrt(power)
        first = Conv <pads = [1, 1], strides = [8]> (size, kernel, bias)
        features = Relu(first)
        shape = Shape(features)
        length = Gather(shape, last)
        is_one = Equal(length, one)
        row = If(is_one) <
            then_branch = yes () => (float[batch, 24] out) {{ out = Squeeze(features, last) }},
            else_branch = no () => (float[batch, 24] same) {{ same = Identity(features) }}
        >
        frame = Unsqueeze(row, zero)
        h0, c0 = Split(state)
        ys, h, c = LSTM <hidden_size = {units}> (frame, W, R, B, , h0, c0)
        top = Squeeze(h, zero)
        logit = Gemm(top, head)
        output = Sigmoid(logit)
        both = Concat <axis = 0> (h, c)
        nothing = Mul(sr, naught)
        nought = Cast <to = 1> (nothing)
        stateN = Add(both, nought)
    }}"""
    angles = 2 * np.pi * np.arange(1, 17)[:, None] * np.arange(64) / 64
    basis = np.vstack([np.cos(angles), np.sin(angles)]) * np.hanning(65)[:64] / 8
    numbers = {"pads": [0, 0, 0, 16], "zero": [0], "one": [1], "last": [-1], "naught": 0}
    cell = {"W": (1, 4 * units, 24), "R": (1, 4 * units, units), "B": (1, 8 * units)}
    return write(
        folder,
        text,
        **{name: np.int64(value) for name, value in numbers.items()},
        **{"two": np.float32(2), "basis": np.float32(basis[:, None]), "head": (units, 1)},
        **{"kernel": (24, 16, 3), "bias": (24,), **cell},
    )
