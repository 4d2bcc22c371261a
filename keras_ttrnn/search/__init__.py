"""Search cores, ranks, layouts and factors with keras-tuner. It needs the extra `tuning`."""

from keras_ttrnn.search.running import run
from keras_ttrnn.search.space import choose

__all__ = ["choose", "run"]
