"""A layer's weights as something to approximate, at full width or with fewer units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from keras_ttrnn.compression.preparing.candidates import Candidate
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.maths.tt.designs import Design, Matrices
from keras_ttrnn.maths.tt.weighted import Indices, Weighted


@dataclass(frozen=True)
class WeightedLayer:
    """The kernels and the bias that a new layer is to come close to.

    Attributes:
        live_taps: How many of a convolution's taps are not all zeros.
    """

    candidate: Candidate
    kernels: list[Weighted]
    bias: Array
    live_taps: int

    @classmethod
    def of(cls, candidate: Candidate, kernels: list[Weighted]) -> "WeightedLayer":
        is_live = kernels[0].matrix.reshape(candidate.taps, -1).any(1)
        return cls(candidate, kernels, candidate.bias, int(is_live.sum()))

    @property
    def matrices(self) -> Matrices:
        (inputs, columns), whole = self.kernels[0].matrix.shape, self.candidate.matrices
        return replace(whole, inputs=inputs, units=columns // whole.gates, biases=self.bias.size)

    @property
    def is_whole(self) -> bool:
        return self.matrices == self.candidate.matrices

    def fitted(self, design: Design, is_measured: bool) -> list[Array]:
        """Return the best weights that the design can hold, as Keras has them."""
        fits = []
        for kernel, shape in zip(self.kernels, design.kernels(self.matrices), strict=True):
            if shape.train.is_low_rank:
                fits.append(kernel.low_rank(shape.train.ranks[-1]))
            elif is_measured and shape.train.cores > 1:
                fits.append(kernel.in_train(shape))
            else:  # The layer's own TT-SVD is the fit.
                fits.append(kernel.matrix)
        pairs = zip(self.kernels, fits, strict=True)
        bias = self._shifted([kernel.mean @ (kernel.matrix - fit) for kernel, fit in pairs])
        return [*fits, bias[0] if len(bias) == 1 else bias][: len(fits) + bool(bias.size)]

    def cut(self, inputs: Indices, units: Indices) -> tuple["WeightedLayer", float]:
        """Return the layer with these inputs and units alone, refitted, and what that loses."""
        whole, kernels, shifts, total = self.matrices, [], [], 0.0
        columns = (whole.units * np.arange(whole.gates)[:, None] + units).ravel()
        for old, rows in zip(self.kernels, (inputs, units), strict=False):
            new, loss = old.of_rows(rows)
            kernels.append(new.of_columns(columns))
            shifts.append(old.mean @ old.matrix - new.mean @ new.matrix)
            total += loss
        return replace(self, kernels=kernels, bias=self._shifted(shifts)[:, columns]), total

    def _shifted(self, shifts: Sequence[Array]) -> Array:
        return self.bias + (shifts if len(self.bias) == len(shifts) else sum(shifts))
