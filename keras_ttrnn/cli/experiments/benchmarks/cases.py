"""What is measured: a size of problem, and the layers that compete on it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.layers import GATED_LAYERS
from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, keras
from keras_ttrnn.layers.backend.ops import ops

# JAX always compiles with XLA, and PyTorch never does.
DENSE_FORMS = ("plain", "xla") if BACKEND == "tensorflow" else ("plain",)

Row = dict[str, Any]

_MAX_DENSE_VALUES = 2**29


@dataclass(frozen=True)
class Case:
    name: str
    inputs: int
    units: int
    steps: int
    batch: int
    rank: int
    cores: int = 2
    layout: str = "merged"
    cell: str = "lstm"
    is_masked: bool = False
    returns_sequences: bool = False
    factoring: str = "balanced"
    recurrent_factoring: str | None = None
    recurrent_rank: int | None = None

    def check(self) -> None:
        """Refuse sizes that either layer could not run."""
        self.tt_layer()
        width = self.inputs + 4 * self.units
        values = (self.batch * self.steps + 4 * self.units) * width
        if values > _MAX_DENSE_VALUES:
            raise ValueError(
                f"The dense layer would need about {values:,} weights and activations, over the "
                f"limit of {_MAX_DENSE_VALUES:,}. Choose smaller sizes."
            )

    def tt_layer(self) -> Any:
        names = ("cores", "rank", "layout", "factoring", "recurrent_factoring", "recurrent_rank")
        sizes = {name: getattr(self, name) for name in names}
        return GATED_LAYERS[self.cell](self.units, **sizes, return_sequences=self.returns_sequences)

    def dense_layer(self) -> Any:
        return GATED_LAYERS[self.cell].twin(self.units, return_sequences=self.returns_sequences)

    def sequences(self) -> Tensor:
        return _normal((self.batch, self.steps, self.inputs))

    def runner(self, form: str, training: bool) -> Callable[[], Any]:
        """`form` is "tt", or one of `DENSE_FORMS`."""
        return runner(*self.model_and_inputs(form), training, form == "xla")

    def model_and_inputs(self, form: str) -> tuple[Any, Tensor]:
        x, layers = self.sequences(), [self.tt_layer() if form == "tt" else self.dense_layer()]
        if self.is_masked:
            lengths = np.linspace(self.steps, self.steps / 2, self.batch).round()
            x *= ops.convert_to_tensor(
                np.arange(self.steps)[:, None] < lengths[:, None, None], "float32"
            )
            layers.insert(0, keras.layers.Masking())
        model = keras.Sequential([keras.Input((self.steps, self.inputs), self.batch), *layers])
        return model, x


def runner(model: Any, x: Tensor, training: bool, jit_compile: bool) -> Callable[[], Any]:
    """Return Keras's `predict_on_batch`, or its `train_on_batch` with Adam, on one batch."""
    model = keras.models.clone_model(model, clone_function=lambda layer: layer)  # To compile apart.
    model.compile("adam", "mse", **({"jit_compile": True} if jit_compile else {}))
    if not training:
        return functools.partial(model.predict_on_batch, x)
    return functools.partial(model.train_on_batch, x, targets(model, x))


def targets(model: Any, x: Tensor) -> Tensor:
    return 0.1 * _normal((len(x), *model.output_shape[1:]))


def _normal(shape: tuple[int, ...]) -> Tensor:
    return ops.convert_to_tensor(np.random.default_rng(0).standard_normal(shape, np.float32))
