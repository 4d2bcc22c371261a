"""The experiments on MNIST: Table 2, our orthogonal model, and the three layouts."""

import dataclasses
import functools
import statistics
from collections.abc import Iterator
from pathlib import Path

from keras_ttrnn import files, progress
from keras_ttrnn.cli.experiments.paper.mnist_models import OrthogonalModel, gated
from keras_ttrnn.cli.experiments.paper.mnist_training import Recipe, digest, train
from keras_ttrnn.cli.experiments.paper.rows import TABLE_2, Row
from keras_ttrnn.cli.experiments.paper.setting import Figures, Setting
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.layers.backend.compat import keras, trainable_parameters
from keras_ttrnn.maths.tt.shapes import LAYOUTS
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.training import fitting

# The paper gives neither the length nor the schedule. These are its authors' defaults.
_PAPER = Recipe(epochs=20, batch_size=256, decays=False, drops_at=0.5)
_CHRONO = Recipe(epochs=16, batch_size=64, learning_rate=0.015)
_ORTHOGONAL = Recipe(epochs=16, dropout=0.1)

# A cell with an activation costs ten times as much to train, so those get an eighth of the epochs.
_PARTS = {
    "no-hidden-layer": (OrthogonalModel(has_hidden_layer=False), 1),
    "untrained-cell": (OrthogonalModel(learns=False), 1),
    "linear-cell": (OrthogonalModel(), 1 / 8),
    "modrelu-cell": (OrthogonalModel("modrelu"), 1 / 8),
    "plain-tanh-cell": (OrthogonalModel("tanh", is_orthogonal=False), 1 / 8),
}

_SEEDS = (0, 1, 2)
_LAYOUT_MODEL = Architecture(units=128, rank=2)


def table_2(setting: Setting, row: Row) -> Iterator[Figures]:
    """Train a row from random weights, by the authors' recipe or by ours."""
    recipe, name = (_PAPER, row.name) if setting.is_full else (_CHRONO, f"{row.name}-chrono")
    keras.utils.set_random_seed(0)
    layers = gated(row, chrono=not setting.is_full)
    yield {
        "row": row.name,
        **_train(setting, layers, recipe, setting.out / "table2" / name),
        "paper_accuracy": TABLE_2[row] / 100,
    }


def orthogonal(setting: Setting) -> Iterator[Figures]:
    keras.utils.set_random_seed(0)
    yield {
        "model": "whole",
        **_train(setting, OrthogonalModel().layers(), _ORTHOGONAL, setting.out / "orthogonal"),
    }


def parts(setting: Setting) -> Iterator[Figures]:
    """Train our model with one part changed."""
    for name, (model, share) in _PARTS.items():
        keras.utils.set_random_seed(0)
        recipe, out = _ORTHOGONAL.shortened(share), setting.out / "parts" / name
        yield {"model": name, **_train(setting, model.layers(), recipe, out)}


def layouts(setting: Setting) -> Iterator[Figures]:
    """Train each layout from three seeds, for one epoch of MNIST read row by row."""
    with progress.bar("layouts", len(LAYOUTS) * len(_SEEDS)) as bar:
        for layout in LAYOUTS:
            runs = []
            for seed in _SEEDS:
                runs.append(_layout_run(setting, layout, seed))
                bar.advance()
            scores = [run["val_accuracy"] for run in runs]
            yield {
                "layout": layout,
                "params": runs[0]["params"],
                "val_accuracy": statistics.mean(scores),
                "least_accuracy": min(scores),
                "most_accuracy": max(scores),
                "test_accuracy": statistics.mean(run["test_accuracy"] for run in runs),
            }


def _train(
    setting: Setting, layers: list[keras.layers.Layer], recipe: Recipe, out: Path
) -> Figures:
    return train(layers, setting.digits, recipe.shortened(setting.share), out)


def _layout_run(setting: Setting, layout: str, seed: int) -> Figures:
    data = setting.digits
    count = setting.steps(len(data.train.y))
    sample = dataclasses.replace(data.train, x=data.train.x[:count], y=data.train.y[:count])
    path = setting.out / "layouts" / f"{layout}-{seed}-{digest(sample)}.json"
    data = dataclasses.replace(data, train=sample)
    return files.json_made_once(path, functools.partial(_train_layout, data, layout, seed))


def _train_layout(data: Dataset, layout: str, seed: int) -> Figures:
    keras.utils.set_random_seed(seed)
    model = task_of(data.schema).build(data, dataclasses.replace(_LAYOUT_MODEL, layout=layout))
    recipe = fitting.Recipe(epochs=1)
    return {
        "params": trainable_parameters(model),
        "val_accuracy": max(fitting.train(model, data, recipe)),
        "test_accuracy": fitting.accuracy(model, data.test, recipe.batch_size),
    }
