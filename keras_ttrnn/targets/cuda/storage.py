"""Where a loop's weights lie in the arrays that a layer stores.

The kernels read those as they are, and write their gradients likewise. On a GPU, a framework would
take longer to transpose and join them than a small layer takes to run.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_ttrnn.maths.graph.nodes import Node
from keras_ttrnn.maths.graph.schedule import Loop
from keras_ttrnn.targets.cuda.tiles import Indices


class Run(NamedTuple):
    """Neighbouring numbers of one array. They start at `position` if all are laid end to end."""

    array: int
    start: int
    size: int
    position: int


@dataclass(frozen=True)
class Storage:
    """A matrix may take runs of several arrays, in any order. Any other weight is one run.

    Attributes:
        sizes: Of the arrays.
        positions: Of each weight's numbers, if all the arrays are laid end to end.
    """

    sizes: list[int]
    positions: Mapping[Node, Indices]

    @classmethod
    def of(cls, loop: Loop) -> "Storage":
        """Return the one that has an array for each weight."""
        sizes = [weight.size for weight in loop.weights]
        positions = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
        return cls(sizes, dict(zip(loop.weights, positions, strict=True)))

    def runs(self, weight: Node) -> Iterator[Run]:
        positions, ends = self.positions[weight], np.cumsum([0, *self.sizes])
        arrays = np.searchsorted(ends, positions, "right") - 1
        for array in np.unique(arrays).tolist():
            own = positions[arrays == array]
            yield Run(array, int(own.min() - ends[array]), len(own), int(own.min()))

    def order(self, weight: Node) -> Indices:
        """Return where each of its numbers lies if its own runs are laid end to end."""
        return np.argsort(np.argsort(self.positions[weight]))
