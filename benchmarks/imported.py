"""Import four published models, run them as C, and compress them into drop-ins.

DATA holds silero_vad_16k_op15.onnx; RNNoise 0.1.1's rnn_data.c, and its features as
rnnoise_train.npy, rnnoise_test.npy and rnnoise_minute.npy; NeuralPi's TS9_FullD.json; Precise's
computer.onnx, and recordings of that word in computer/; and speech in train_speech/ and
test_speech/. Run it again to resume.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.real_models import REAL_MODELS, RealModel
from keras_ttrnn import files, reporting
from keras_ttrnn.cli.bench.cases import Row
from keras_ttrnn.compression.compress import compress
from keras_ttrnn.export.c.exporting import compiled, export_c, native
from keras_ttrnn.export.onnx import export_onnx
from keras_ttrnn.layers.backend.compat import trainable_parameters
from keras_ttrnn.models.description import signature_of
from keras_ttrnn.models.importing.importing import import_onnx
from keras_ttrnn.models.loading import load_model
from keras_ttrnn.models.twins import count_parameters
from keras_ttrnn.progress import race
from keras_ttrnn.targets.onnx.runtime import session

_SECONDS = 3
_TIMED_STEPS = 600

_imported = functools.cache(import_onnx)


class Application:
    """Runs an ONNX file in ONNX Runtime as its users do: a call for each block, with the states."""

    def __init__(self, case: RealModel, path: Path, block: int = 1) -> None:
        signature = signature_of(_imported(case.path))
        assert signature
        self._case, self._session, self._block = case, session(path.read_bytes()), block
        self._input, *self._others = signature.inputs
        self._names = [case.output, *case.carry]
        self._output = next(port for port in signature.outputs if port.name == case.output)

    def calls(self, x: Any) -> list[Any]:
        """Return the first input of each call, which the application has ready."""
        blocks = [x[:, t : t + self._block] for t in range(0, x.shape[1], self._block)]
        frames = [y.reshape(len(x), -1, *y.shape[3:]) for y in blocks] if self._case.carry else [x]
        return [np.ascontiguousarray(self._input.to_file(each), np.float32) for each in frames]

    def answers(self, calls: list[Any], count: int) -> list[Any]:
        feeds, answers = {}, []
        for port in self._others:
            shape = [count if isinstance(size, str) else size for size in port.shape]
            feeds[port.name] = np.full(shape, 0 if port.axes else 16_000, port.dtype)
        for feeds[self._input.name] in calls:
            y, *states = self._session.run(self._names, feeds)
            feeds.update(zip(self._case.carry.values(), states, strict=True))
            answers.append(y)
        return answers

    def __call__(self, x: Any) -> Any:
        """Return `(examples, rows, width)`."""
        ys = (
            y.transpose(np.argsort(self._output.order)) for y in self.answers(self.calls(x), len(x))
        )
        return np.concatenate([y.reshape(len(x), -1, y.shape[-1]) for y in ys], 1)


def original(case: RealModel) -> Row:
    """Compare our C with ONNX Runtime over a minute."""
    model, x = _imported(case.path), case.minute()
    expected = Application(case, case.path, case.block)(x)
    ours = _judged(
        case, compiled(model, x[:, :8], case.carry) if case.carry else compiled(model), x
    )
    error = float(abs(ours.reshape(expected.shape) - expected).max())
    return {
        "params": trainable_parameters(model),
        "bytes": case.path.stat().st_size,
        "c_error": error,
    }


def compressed(case: RealModel, ratio: int, steps: int | None, path: Path) -> Row:
    """Write the small model to `path` and as ONNX, and test that file in the application."""
    model, train = _imported(case.path), case.train()
    fixed = count_parameters(model) - trainable_parameters(model)
    budget = fixed + trainable_parameters(model) // ratio
    small = compress(model, max_params=budget, data=train, carry=case.carry or None, steps=steps)
    small.save(str(path))
    report, x = export_onnx(small, path.with_suffix(".onnx")), case.test()
    expected, actual = (Application(case, each, case.block)(x) for each in (case.path, report.path))
    spread = np.sqrt(expected.var((0, 1)).mean())
    row: Row = {"params": count_parameters(small) - fixed, "bytes": report.size_bytes}
    row |= {"error": float(np.sqrt(np.mean((actual - expected) ** 2)) / spread)}
    return row | (
        {"same": _same(actual, expected), "positive": float(np.mean(expected > 0.5))}
        if case.decides
        else {}
    )


def in_integers(case: RealModel, path: Path) -> Row:
    """Run the arithmetic of a chip, bit for bit, on the test data."""
    small, x, options = load_model(path), case.test(), {"data": case.train()[::16], "integer": True}
    options["carry"] = case.carry or None
    report = export_c(small, path.with_name("integers"), device="cortex-m4", **options)
    same = _same(_judged(case, native(small, **options), x), Application(case, case.path)(x))
    return {"same": same, "flash_bytes": report.flash_bytes, "ram_bytes": report.ram_bytes}


def times(case: RealModel, ratios: dict[int, Path]) -> dict[int, Row]:
    """Return microseconds a step, on one core, for the original and each small model."""
    x = case.minute()[:1, :_TIMED_STEPS]
    runs: dict[tuple[int, str], Any] = {}
    rows: dict[int, Row] = {}
    for ratio, path in {1: case.path, **ratios}.items():
        model = load_model(path) if ratio > 1 else _imported(path)
        if ratio > 1:
            export_onnx(model, path.with_suffix(".onnx"))
        rows[ratio] = {"bytes": path.with_suffix(".onnx").stat().st_size}
        application = Application(case, path.with_suffix(".onnx"), case.block)
        runs[ratio, "onnx_us"] = functools.partial(application.answers, application.calls(x), 1)
        runs[ratio, "c_us"] = functools.partial(compiled(model, x, case.carry or None), x)
    for (ratio, name), timing in race(runs, _SECONDS).items():
        rows[ratio][name] = 1000 * timing.ms / x.shape[1]
    return rows


def _judged(case: RealModel, run: Any, x: Any) -> Any:
    y = run(x)
    return y[case.output] if isinstance(y, dict) else y


def _same(actual: Any, expected: Any) -> float:
    return float(np.mean((actual.ravel() > 0.5) == (expected.ravel() > 0.5)))


def measure(name: str, options: argparse.Namespace) -> list[Row]:
    case, out = REAL_MODELS[name](options.data, options.out), options.out
    paths = {x: out / f"{name}-{x}-{options.steps or 'default'}.keras" for x in options.ratios}
    if options.time_only:
        return [{"model": name, "ratio": x, **row} for x, row in times(case, paths).items()]
    rows = {1: files.json_made_once(out / f"{name}.json", functools.partial(original, case))}
    for ratio, path in paths.items():
        make = functools.partial(compressed, case, ratio, options.steps, path)
        rows[ratio] = files.json_made_once(path.with_suffix(".json"), make)
        if options.integer and case.decides:
            rows[ratio] |= {f"integer_{key}": x for key, x in in_integers(case, path).items()}
    timed = times(case, paths) if options.time else {}
    return [{"model": name, "ratio": x, **row, **timed.get(x, {})} for x, row in rows.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path)
    add("out", type=Path)
    add("--models", nargs="+", choices=REAL_MODELS, default=list(REAL_MODELS))
    add("--ratios", nargs="*", type=int, default=[2, 5, 10], help="how many times smaller")
    add("--steps", type=int, help="in place of the default")
    add("--integer", action="store_true", help="also test those that decide in integers")
    add("--time", action="store_true", help="also time a step, in ONNX Runtime and in C")
    add("--time-only", action="store_true", help="only time the small models that are in OUT")
    options = parser.parse_args()
    files.prepare_folder(options.out)
    rows = [row for name in options.models for row in measure(name, options)]
    keys = list(dict.fromkeys(key for row in rows for key in row))
    reporting.show([reporting.table_of_rows([dict.fromkeys(keys) | row for row in rows])])


if __name__ == "__main__":
    main()
