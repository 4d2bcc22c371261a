"""A layer's weights as something to approximate, at full width or with fewer units."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from keras_ttrnn.compression.candidates import Candidate
from keras_ttrnn.compression.narrowing import Channels
from keras_ttrnn.tt.decomposition import Array
from keras_ttrnn.tt.designs import Design, Matrices
from keras_ttrnn.tt.weighted import Indices, Weighted, least_useful_first


@dataclass(frozen=True)
class Original:
    """The kernels and the bias that a new layer is to come close to."""

    candidate: Candidate
    kernels: list[Weighted]
    bias: Array

    @property
    def matrices(self) -> Matrices:
        (inputs, columns), whole = self.kernels[0].matrix.shape, self.candidate.matrices
        return replace(whole, inputs=inputs, units=columns // whole.gates, biases=self.bias.size)

    @property
    def is_whole(self) -> bool:
        return self.matrices == self.candidate.matrices

    def fitted(self, design: Design, is_measured: bool) -> list[Array]:
        """Return the best weights that the design can hold, as Keras has them."""
        fits, trains = [], (design.train, design.recurrent_train)
        shapes = design.kernels(self.matrices)
        for kernel, shape, train in zip(self.kernels, shapes, trains, strict=False):
            if train.factoring == "low_rank":
                fits.append(kernel.low_rank(*train.ranks))
            elif is_measured and train.cores > 1:
                fits.append(kernel.in_train(shape))
            else:  # The layer's own TT-SVD is the fit.
                fits.append(kernel.matrix)
        pairs = zip(self.kernels, fits, strict=True)
        bias = self._shifted([kernel.mean @ (kernel.matrix - fit) for kernel, fit in pairs])
        return [*fits, bias[0] if len(bias) == 1 else bias][: len(fits) + bool(bias.size)]

    def cut(self, inputs: Indices, units: Indices) -> tuple["Original", float]:
        """Return the layer with these inputs and units alone, refitted, and what that loses."""
        whole, kernels, shifts, total = self.matrices, [], [], 0.0
        columns = (whole.units * np.arange(whole.gates)[:, None] + units).ravel()
        for old, rows in zip(self.kernels, (inputs, units), strict=False):
            new, loss = old.of_rows(rows)
            kernels.append(new.of_columns(columns))
            shifts.append(old.mean @ old.matrix - new.mean @ new.matrix)
            total += loss
        return Original(self.candidate, kernels, self._shifted(shifts)[:, columns]), total

    def _shifted(self, shifts: Sequence[Array]) -> Array:
        return self.bias + (shifts if len(self.bias) == len(shifts) else sum(shifts))


class Narrower:
    """Drops the least useful units of every layer that may lose some."""

    def __init__(self, layers: Sequence[Original], reads: Mapping[int, Channels]) -> None:
        self._layers, self._reads = {id(each.candidate.layer): each for each in layers}, reads
        readers: dict[int, list[tuple[Weighted, Indices]]] = {}
        for reader in reads:
            for source, rows in self._runs(reader):
                if source is not None:
                    readers.setdefault(source, []).append((self._layers[reader].kernels[0], rows))
        for source, found in readers.items():
            found += [(own, np.arange(len(own.matrix))) for own in self._layers[source].kernels[1:]]
        self._orders = {source: least_useful_first(found) for source, found in readers.items()}

    def at_shares(
        self, shares: Iterable[float], multiple: int
    ) -> Iterator[tuple[list[Original], float]]:
        """Yield the layers with each share of their units, and what dropping the others loses."""
        sizes = list(map(len, self._orders.values()))
        for widths in dict.fromkeys(
            tuple(_width(x, size, multiple) for size in sizes) for x in shares
        ):
            pairs = zip(self._orders.items(), widths, strict=True)
            kept = {key: np.sort(order[-width:]) for (key, order), width in pairs}
            cuts = [self._cut(key, kept) for key in self._layers]
            yield [layer for layer, _ in cuts], sum(loss for _, loss in cuts)

    def _cut(self, key: int, kept: Mapping[int, Indices]) -> tuple[Original, float]:
        layer = self._layers[key]
        inputs = [
            rows if source is None else rows[kept[source]] for source, rows in self._runs(key)
        ]
        return layer.cut(np.concatenate(inputs), kept.get(key, np.arange(layer.matrices.units)))

    def _runs(self, reader: int) -> Iterator[tuple[int | None, Indices]]:
        """Yield the rows of a layer's input kernel, by the layer whose units they read."""
        start = 0
        for source, width in self._reads.get(
            reader, [(None, self._layers[reader].matrices.inputs)]
        ):
            yield source, start + np.arange(width)
            start += width


def _width(share: float, units: int, multiple: int) -> int:
    return units if share == 1 else min(units, multiple * max(1, round(share * units / multiple)))
