"""The experiments on MNIST: Table 2, our orthogonal model, and the three layouts."""

import dataclasses
import json
import statistics
from collections.abc import Iterator

from keras_ttrnn import files, progress
from keras_ttrnn.layers.compat import keras, trainable_parameters
from keras_ttrnn.paper.mnist_models import PIXELS, Orthogonal
from keras_ttrnn.paper.mnist_training import Recipe, train
from keras_ttrnn.paper.rows import TABLE_2, Row
from keras_ttrnn.paper.setting import Figures, Setting
from keras_ttrnn.tasks import classifier
from keras_ttrnn.tt.layouts import LAYOUTS

_PAPER = Recipe(((PIXELS, 100),), batch_size=256, decays=False)
_QUICK = Recipe(((160, 6), (320, 1), (PIXELS, 0.2)), batch_size=32, input_spread=0.5)
_ORTHOGONAL = Recipe(((PIXELS, 8),), batch_size=128, input_spread=0.3)

_PARTS = {
    "whole": Orthogonal(),
    "no-hidden-layer": Orthogonal(has_hidden_layer=False),
    "untrained-cell": Orthogonal(learns=False),
    "tanh-cell": Orthogonal(is_orthogonal=False),
}
_PARTS_SHARE = 0.25

_SEEDS = (0, 1, 2)
_LAYOUT_MODEL = classifier.Architecture(units=128, rank=2)


def table_2(setting: Setting, row: Row) -> Iterator[Figures]:
    recipe = (_PAPER if setting.is_full else _QUICK).shortened(setting.share)
    figures = train(row, setting.digits, recipe, setting.out / "table2" / row.name)
    yield {"row": row.name, **figures, "paper_accuracy": TABLE_2[row] / 100}


def orthogonal(setting: Setting) -> Iterator[Figures]:
    recipe = _ORTHOGONAL.shortened(setting.share)
    yield {
        "model": "whole",
        **train(Orthogonal(), setting.digits, recipe, setting.out / "orthogonal"),
    }


def parts(setting: Setting) -> Iterator[Figures]:
    """Train our model for a quarter of its steps: whole, and with one part taken away."""
    recipe = _ORTHOGONAL.shortened(setting.share * _PARTS_SHARE)
    for name, model in _PARTS.items():
        yield {"model": name, **train(model, setting.digits, recipe, setting.out / "parts" / name)}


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


def _layout_run(setting: Setting, layout: str, seed: int) -> Figures:
    data = setting.digits
    count = min(len(data.train.y), setting.steps(len(data.train.y)))
    path = setting.out / "layouts" / f"{layout}-seed-{seed}-of-{count}-images.json"
    if path.exists():
        return dict(json.loads(path.read_text()))
    sample = dataclasses.replace(data.train, x=data.train.x[:count], y=data.train.y[:count])
    data, recipe = dataclasses.replace(data, train=sample), classifier.Recipe(epochs=1)
    keras.utils.set_random_seed(seed)
    architecture = dataclasses.replace(_LAYOUT_MODEL, layout=layout)
    model = classifier.build_classifier(data, architecture, is_tt=True)
    figures = {
        "params": trainable_parameters(model),
        "val_accuracy": max(classifier.train(model, data, recipe)),
        "test_accuracy": classifier.accuracy(model, data.test, recipe.batch_size),
    }
    with files.replacing(path) as draft:
        draft.write_text(json.dumps(figures))
    return figures
