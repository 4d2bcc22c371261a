"""What compression keeps of a trained MNIST model, beside a small dense model of the same size.

    python -m keras_ttrnn.experiments.benchmarks.compression mnist.npz FOLDER

The folder keeps the teachers and each finished row, so the same command resumes.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.compression.compress import Goal, compress_and_report, default_steps
from keras_ttrnn.compression.distillation import Lesson
from keras_ttrnn.compression.examples import Examples
from keras_ttrnn.models.loading import load_model
from keras_ttrnn.output import files, tables
from keras_ttrnn.tasks.data.dataset import Dataset
from keras_ttrnn.tasks.data.sources import load_dataset
from keras_ttrnn.tasks.training.fitting import accuracy

TEACHERS = {
    "LSTM": lambda units: keras.layers.LSTM(units),
    "bidirectional GRU": lambda units: keras.layers.Bidirectional(keras.layers.GRU(units)),
}

_UNITS = 128
_EPOCHS = 4
_RATIOS = (5, 10, 20, 50)
_CORES = {("bidirectional GRU", 50): 3}  # Two cannot go that low.


def teacher(kind: str, data: Dataset, folder: Path) -> Any:
    path = folder / f"{kind}.keras"
    if not path.exists():
        model = _dense(kind, _UNITS)
        rate = keras.optimizers.schedules.CosineDecay(0.005, _EPOCHS * len(data.train.y) // 128)
        model.compile(keras.optimizers.Adam(rate, clipnorm=1.0), "sparse_categorical_crossentropy")
        model.fit(data.train.x, data.train.y, batch_size=128, epochs=_EPOCHS, verbose=0)
        with files.replacing(path) as draft:
            model.save(str(draft))
    return load_model(path)


def measure(kind: str, ratio: int, data: Dataset, folder: Path) -> dict[str, Any]:
    original = teacher(kind, data, folder)
    budget = original.count_params() // ratio
    goal, cores = Goal(max_params=budget), _CORES.get((kind, ratio), 2)
    cut, _ = compress_and_report(original, goal, cores=cores)
    start = time.perf_counter()
    distilled, _ = compress_and_report(original, goal, data.train.x, cores=cores)
    seconds = time.perf_counter() - start

    units = next(u for u in range(_UNITS, 0, -1) if _dense(kind, u).count_params() <= budget)
    small, examples = _dense(kind, units), Examples.of(data.train.x, original)
    lesson = Lesson(original, small, [(original.layers[1], small.layers[1])], examples)
    lesson.distil(small.trainable_weights, default_steps(examples))
    models = {"original": original, "TT-SVD": cut, "distilled": distilled, "small dense": small}
    return {
        "model": kind,
        "ratio": f"{ratio}x",
        "parameters: TT / small dense": f"{cut.count_params():,} / {small.count_params():,}",
        **{name: f"{accuracy(model, data.test, 250):.2%}" for name, model in models.items()},
        "seconds": f"{seconds:.0f}",
    }


def _dense(kind: str, units: int) -> Any:
    keras.utils.set_random_seed(0)
    layers = keras.layers
    return keras.Sequential(
        [
            keras.Input((28, 28)),
            layers.Rescaling(1 / 255),
            TEACHERS[kind](units),
            layers.Dense(10, activation="softmax"),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mnist", help="the .npz file of keras.datasets.mnist")
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    data, rows = load_dataset(options.mnist, seed=0), []
    for ratio in _RATIOS:
        for kind in TEACHERS:
            path = options.folder / f"{kind} {ratio}.json"
            if not path.exists():
                row = measure(kind, ratio, data, options.folder)
                with files.replacing(path) as draft:
                    draft.write_text(json.dumps(row))
            rows.append(json.loads(path.read_text()))
    tables.show([tables.table(rows[0], (row.values() for row in rows))])


if __name__ == "__main__":
    main()
