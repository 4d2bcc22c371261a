"""Four published models as ONNX files, with inputs for each."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import published, sounds
from keras_ttrnn import extras
from keras_ttrnn.data.audio.decoding import SAMPLE_RATE, audio_files, load_audio, resampled

_AMPLIFIER_RATE = 44_100


@dataclass(frozen=True)
class RealModel:
    """A file, and the inputs that it is distilled on, tested on and timed on.

    Attributes:
        minute: One unbroken minute.
        output: The one that is judged.
        decides: Whether that is a probability, which an application compares with a half.
        block: The steps that an application gives ONNX Runtime in one call.
    """

    path: Path
    train: Callable[[], Any]
    test: Callable[[], Any]
    minute: Callable[[], Any]
    output: str
    carry: dict[str, str] = field(default_factory=dict)
    decides: bool = False
    block: int = 1


def silero(data: Path, out: Path) -> RealModel:
    def chunks(split: str, seconds: int) -> Any:
        return sounds.silero_chunks(_speech(data, split, seconds))

    return RealModel(
        data / "silero_vad_16k_op15.onnx",
        lambda: _cut(chunks("train", 4 * 3600), 6144),
        lambda: chunks("test", 3600)[None],
        lambda: chunks("test", 60)[None],
        "output",
        {"stateN": "state"},
        decides=True,
    )


def rnnoise(data: Path, out: Path) -> RealModel:
    """The file has ONNX's own `GRU`, which is ONNX Runtime's fastest form."""
    model = published.rnnoise(data / "rnn_data.c")
    weights: dict[str, Any] = {}
    for layer in (each for each in model.layers if each.weights):
        *kernels, bias = layer.get_weights()
        arrays = [*(x.T[None] for x in kernels), np.append(bias, 0 * bias)[None]]
        named = (
            zip("WRB", arrays, strict=True)
            if kernels[1:]
            else zip("WB", [*kernels, bias], strict=True)
        )
        weights |= {f"{layer.name}_{role}": array for role, array in named}
    sizes = {"vad": 24, "noise": 48, "denoise": 96}

    def states(ending: str) -> str:
        return ", ".join(f"float[1, batch, {size}] {name}{ending}" for name, size in sizes.items())

    def gru(name: str, *inputs: str) -> str:
        return f"""{name}_x = Concat <axis = 2> ({", ".join(inputs)})
        {name}_y, {name}_next = GRU <hidden_size = {sizes[name]}, activations = ["Sigmoid", "Relu"]>
            ({name}_x, {name}_gru_W, {name}_gru_R, {name}_gru_B, , {name}_state)"""

    def dense(name: str, x: str, activation: str) -> str:
        return f"""{name}_a = MatMul({x}, {name}_W)
        {name}_b = Add({name}_a, {name}_B)
        {name} = {activation}({name}_b)"""

    text = f"""(float[1, batch, 42] features, {states("_state")})
        => (float[1, batch, 22] gains, float[1, batch, 1] vad, {states("_next")}) {{
        {dense("input_dense", "features", "Tanh")}
        {gru("vad", "input_dense")}
        {gru("noise", "input_dense", "vad_next", "features")}
        {gru("denoise", "vad_next", "noise_next", "features")}
        {dense("gains", "denoise_next", "Sigmoid")}
        {dense("vad", "vad_next", "Sigmoid")}
    }}"""

    def features(part: str) -> Callable[[], Any]:
        return lambda: np.load(data / f"rnnoise_{part}.npy")[:, :, None]

    path, carry = (
        _written(out / "rnnoise.onnx", text, weights),
        {f"{x}_next": f"{x}_state" for x in sizes},
    )
    return RealModel(path, features("train"), features("test"), features("minute"), "gains", carry)


def amplifier(data: Path, out: Path) -> RealModel:
    stored = json.loads((data / "TS9_FullD.json").read_text("utf-8"))["state_dict"]
    kernel, recurrent, *biases = (  # From PyTorch's order of the gates to ONNX's.
        np.reshape(stored[f"rec.{name}_l0"], (4, 20, -1))[[0, 3, 1, 2]].reshape(1, 80, -1)
        for name in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
    )
    weights = {"W": kernel, "R": recurrent, "B": np.reshape(biases, (1, -1))}
    weights |= {"head": np.transpose(stored["lin.weight"]), "bias": np.array(stored["lin.bias"])}
    text = """(float[steps, batch, 1] x, float[1, batch, 20] h, float[1, batch, 20] c)
        => (float[steps, batch, 1] y, float[1, batch, 20] h_next, float[1, batch, 20] c_next) {
        all, h_next, c_next = LSTM <hidden_size = 20> (x, W, R, B, , h, c)
        one = Constant <value = int64[1] {1}> ()
        rows = Squeeze(all, one)
        product = MatMul(rows, head)
        y = Sum(product, bias, x)
    }"""

    def samples(split: str, seconds: int, steps: int) -> Any:
        blocks = resampled([_speech(data, split, seconds)], SAMPLE_RATE, _AMPLIFIER_RATE)
        return _cut(np.concatenate(list(blocks)), steps)[..., None, None]

    return RealModel(
        _written(out / "amplifier.onnx", text, weights),
        lambda: samples("train", 300, 1024),
        lambda: samples("test", 120, _AMPLIFIER_RATE),
        lambda: samples("test", 61, 60 * _AMPLIFIER_RATE),
        "y",
        {"h_next": "h", "c_next": "c"},
        block=300,
    )


def wake_word(data: Path, out: Path) -> RealModel:
    """A quarter of the recordings of the word are for the test. Speech stands for all else."""
    paths = sorted(audio_files(data / "computer"))

    def windows(words: list[Path], split: str, seconds: int) -> Any:
        samples = np.concatenate([*map(load_audio, words), _speech(data, split, seconds)])
        return sounds.precise_windows(samples)

    return RealModel(
        data / "computer.onnx",
        lambda: windows([x for index, x in enumerate(paths) if index % 4], "train", 900),
        lambda: windows(paths[::4], "test", 300),
        lambda: windows(paths[:40:4], "test", 60)[:1200],
        "Identity",
        decides=True,
    )


REAL_MODELS = {each.__name__: each for each in (silero, rnnoise, amplifier, wake_word)}


def _speech(data: Path, split: str, seconds: int) -> Any:
    return sounds.noisy_speech(sorted(audio_files(data / f"{split}_speech")), seconds, seed=0)


def _cut(stream: Any, steps: int) -> Any:
    return stream[: len(stream) // steps * steps].reshape(-1, steps, *stream.shape[1:])


def _written(path: Path, text: str, weights: dict[str, Any]) -> Path:
    onnx, parser = extras.require("onnx", "onnx"), extras.require("onnx.parser", "onnx")
    model = parser.parse_model(f'<ir_version: 8, opset_import: ["" : 17]> model {text}')
    arrays = (onnx.numpy_helper.from_array(np.float32(x), name) for name, x in weights.items())
    model.graph.initializer.extend(arrays)
    onnx.save(model, path)
    return path
