"""Measure the accuracy of a Keras LSTM or GRU, and of the TT layer that replaces it.

    python -m benchmarks.swap activity.npz keywords.npz shakespeare.txt

An .npz file holds sequences and their classes: `x_train`, `y_train`, and likewise `val` and `test`.
Any other file is a UTF-8 text, for which the task is to predict each next character.
"""

import argparse
import itertools
from dataclasses import dataclass
from pathlib import Path

import keras
import numpy as np

import keras_ttrnn as tt
from keras_ttrnn.tasks.training import on_our_loop

UNITS = 64
BATCH_SIZE = 64
WINDOW = 40  # Characters in one example of a text.
LAYERS = (keras.layers.GRU, tt.TTGRU, keras.layers.LSTM, tt.TTLSTM)

Examples = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Task:
    train: Examples
    held_out: Examples
    classes: int
    epochs: int


def read_sequences(path: Path, split: str) -> Task:
    with np.load(path) as arrays:
        x, held_out = (arrays[f"x_{name}"].astype("float32") for name in ("train", split))
        labels = np.concatenate([arrays["y_train"], arrays[f"y_{split}"]])
    names, y = np.unique(labels, return_inverse=True)
    mean, spread = x.mean((0, 1)), x.std((0, 1))
    x, held_out = (x - mean) / spread, (held_out - mean) / spread
    return Task((x, y[: len(x)]), (held_out, y[len(x) :]), len(names), epochs=8)


def read_text(path: Path, split: str) -> Task:
    """Train on the first 90% of the text. The next 5% is for validation, and the rest for tests."""
    letters, ids = np.unique(list(path.read_text("utf-8")), return_inverse=True)
    windows = np.lib.stride_tricks.sliding_window_view(ids, WINDOW + 1)[::WINDOW]
    train, val, test = np.split(windows, [len(windows) * 18 // 20, len(windows) * 19 // 20])
    seen, held_out = [
        (part[:, :-1], part[:, 1:]) for part in (train, val if split == "val" else test)
    ]
    return Task(seen, held_out, len(letters), epochs=1)


def build(task: Task, layer_class: type) -> keras.Model:
    x, y = task.train
    is_text = y.ndim == 2
    return keras.Sequential(
        [
            keras.Input(x.shape[1:]),
            *([keras.layers.Embedding(task.classes, 16)] if is_text else []),
            layer_class(UNITS, return_sequences=is_text),
            keras.layers.Dense(task.classes, activation="softmax"),
        ]
    )


def accuracy(task: Task, layer_class: type, rate: float, seed: int) -> float:
    """Train a new model, and return the percentage of held-out answers that it gets right."""
    keras.utils.set_random_seed(seed)
    # To save time, a dense layer trains in generated C too. Its weights and equations are the same.
    model = on_our_loop(build(task, layer_class))
    model.compile(keras.optimizers.Adam(rate), "sparse_categorical_crossentropy")
    model.fit(*task.train, batch_size=BATCH_SIZE, epochs=task.epochs, verbose=0)
    x, y = task.held_out
    return 100 * float(np.mean(model.predict_on_batch(x).argmax(-1) == y))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="+", type=Path, help=".npz files of sequences, or texts")
    parser.add_argument("--rates", nargs="+", type=float, default=[0.001, 0.01])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--split", choices=["val", "test"], default="test")
    options = parser.parse_args()
    for path in options.data:
        task = (read_sequences if path.suffix == ".npz" else read_text)(path, options.split)
        for layer_class, rate in itertools.product(LAYERS, options.rates):
            scores = [accuracy(task, layer_class, rate, seed) for seed in options.seeds]
            print(
                f"{path.stem}, {layer_class.__name__}, rate {rate}: {np.mean(scores):.1f}% "
                f"({min(scores):.1f} to {max(scores):.1f}), "
                f"{build(task, layer_class).count_params():,} parameters",
                flush=True,
            )


if __name__ == "__main__":
    main()
