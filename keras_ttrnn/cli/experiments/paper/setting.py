"""What every experiment is given."""

import functools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from keras_ttrnn.data.dataset import Dataset, Split
from keras_ttrnn.data.sources import learn

Figures = dict[str, Any]

SPLITS = ("train-clean-100", "dev-clean", "test-clean")  # Of LibriSpeech.


@dataclass(frozen=True)
class Setting:
    """Where the data is, where results go, and how long to train.

    Attributes:
        is_full: Whether to follow the paper's recipes, or our quick ones.
        share: Of each recipe's training steps.
    """

    out: Path
    mnist: str | None = None
    librispeech: Path | None = None
    is_full: bool = False
    share: float = 1.0

    def steps(self, of_recipe: int) -> int:
        return math.ceil(self.share * of_recipe)

    @functools.cached_property
    def digits(self) -> Dataset:
        """MNIST, with a sixth of its training images held out for validation."""
        data = learn(self.mnist, seed=0, validation_share=1 / 6)
        shape, classes = data.schema.shape, data.schema.target.classes
        if shape not in ((28, 28), (28, 28, 1), (784,)) or len(classes) != 10:
            raise ValueError(
                f"{self.mnist!r} is not MNIST, which has 28 x 28 images of 10 classes. It has "
                f"examples of the shape {shape}, and {len(classes)} classes."
            )
        splits = data.train, data.validation, data.test
        train, validation, test = (Split(s.x.reshape(-1, 28, 28), s.y) for s in splits)
        return Dataset(replace(data.schema, shape=(28, 28)), train, validation, test)

    def split(self, name: str) -> Path:
        return Path(self.librispeech or "", name)
