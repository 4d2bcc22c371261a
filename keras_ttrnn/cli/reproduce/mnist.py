"""The experiments on MNIST: Table 2, our orthogonal model, and the three layouts."""

import dataclasses
import functools
import statistics
from collections.abc import Iterator, Sequence

from keras_ttrnn import files, progress
from keras_ttrnn.cli.reproduce.mnist_training import (
    MnistRecipe,
    OrthogonalModel,
    digest,
    gated,
    train,
)
from keras_ttrnn.cli.reproduce.paper import TABLE_2, Figures, PaperRow, Setup
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.layers.backend.compat import keras, trainable_parameters
from keras_ttrnn.maths.tt.shapes import LAYOUTS
from keras_ttrnn.tasks import training
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds import task_of

# The paper gives neither the length nor the schedule. These are its authors' defaults.
_PAPER = MnistRecipe(epochs=20, batch_size=256, decays=False, drops_at=0.5)
_CHRONO = MnistRecipe(epochs=16, batch_size=64, learning_rate=0.015)
_ORTHOGONAL = MnistRecipe(epochs=16, dropout=0.1)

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


def table_2(setup: Setup, row: PaperRow) -> Iterator[Figures]:
    """Train a row from random weights, by the authors' recipe or by ours."""
    recipe, name = (_PAPER, row.name) if setup.is_full else (_CHRONO, f"{row.name}-chrono")
    runs = []
    for seed in range(setup.seeds):
        keras.utils.set_random_seed(seed)
        layers = gated(row, chrono=not setup.is_full)
        out = setup.out / "table2" / (f"{name}-seed{seed}" if seed else name)
        runs.append(train(layers, setup.digits, recipe.shortened(setup.share), out, seed))
    yield {
        "row": row.name,
        **_averaged(runs),
        "lowest_test_accuracy": min(run["test_accuracy"] for run in runs),
        "highest_test_accuracy": max(run["test_accuracy"] for run in runs),
        "seeds": setup.seeds,
        "paper_accuracy": TABLE_2[row] / 100,
    }


def orthogonal(setup: Setup) -> Iterator[Figures]:
    yield {"model": "whole", **_train_orthogonal(setup, OrthogonalModel(), 1, "orthogonal")}


def parts(setup: Setup) -> Iterator[Figures]:
    """Train the orthogonal model with one part changed."""
    for name, (model, share) in _PARTS.items():
        yield {"model": name, **_train_orthogonal(setup, model, share, f"parts/{name}")}


def layouts(setup: Setup) -> Iterator[Figures]:
    """Train each layout from three seeds, for one epoch of MNIST read row by row."""
    with progress.bar("layouts", len(LAYOUTS) * len(_SEEDS)) as bar:
        for layout in LAYOUTS:
            runs = []
            for seed in _SEEDS:
                runs.append(_layout_run(setup, layout, seed))
                bar.advance()
            scores = [run["val_accuracy"] for run in runs]
            spread = {"least_accuracy": min(scores), "most_accuracy": max(scores)}
            yield {"layout": layout, **_averaged(runs), **spread}


def _averaged(runs: Sequence[Figures]) -> Figures:
    """Return the figures of one model's runs, with the mean of each accuracy."""
    names = "val_accuracy", "test_accuracy"
    return runs[0] | {name: statistics.mean(run[name] for run in runs) for name in names}


def _train_orthogonal(setup: Setup, model: OrthogonalModel, share: float, name: str) -> Figures:
    keras.utils.set_random_seed(0)
    recipe = _ORTHOGONAL.shortened(share).shortened(setup.share)
    return train(model.layers(), setup.digits, recipe, setup.out / name)


def _layout_run(setup: Setup, layout: str, seed: int) -> Figures:
    data = setup.digits
    count = setup.steps(len(data.train.y))
    sample = dataclasses.replace(data.train, x=data.train.x[:count], y=data.train.y[:count])
    path = setup.out / "layouts" / f"{layout}-{seed}-{digest(sample)}.json"
    data = dataclasses.replace(data, train=sample)
    return files.json_made_once(path, functools.partial(_train_layout, data, layout, seed))


def _train_layout(data: Dataset, layout: str, seed: int) -> Figures:
    keras.utils.set_random_seed(seed)
    model = task_of(data.schema).build(data, dataclasses.replace(_LAYOUT_MODEL, layout=layout))
    recipe = training.Recipe(epochs=1)
    return {
        "params": trainable_parameters(model),
        "val_accuracy": max(training.train(model, data, recipe)),
        "test_accuracy": training.accuracy(model, data.test, recipe.batch_size),
    }
