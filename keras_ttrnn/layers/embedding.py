"""The look-up table."""

from numpy.typing import ArrayLike

from keras_ttrnn.layers import arguments, kernel
from keras_ttrnn.layers.arguments import Factors, Identifier, InputShape, Rank
from keras_ttrnn.layers.backend.compat import Tensor, embedding_arguments, keras, register
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.maths.tt.shapes import lay_out

_MAX_ROWS = 2**31 - 1


@register
class TTEmbedding(kernel.OneKernelLayer):
    """`keras.layers.Embedding` with a tensor train for a table, which is never built.

    An index is read as one digit for each core. Its row is the product of the slices that those
    digits pick.

    Train it with `keras.optimizers.Adam(0.01)`. It learns slowly at Adam's default rate of 0.001.

    Examples:
        >>> layer = TTEmbedding(50_000, 256, cores=3, rank=16)
        >>> tuple(layer(ops.convert_to_tensor([[7, 49_999]])).shape)
        (1, 2, 256)
        >>> layer.count_params()  # The dense layer has 12,800,000.
        89920

    Args:
        input_dim: The number of rows: the largest index plus one.
        output_dim: The width of a row.
        cores: The number of cores in the train, from 1 to 8.
        rank: The size of the bonds between cores: one integer, or one for each bond.
        factoring: "balanced", or "low_rank" for the product of two narrow matrices.
        input_factors: The factors of `input_dim`, one for each core. Default: balanced ones.
        unit_factors: The same for `output_dim`.
        weights: A table to start from, in place of the initializer. The cores hold its TT-SVD,
            which is exact only if the ranks are high enough.

    The other arguments are those of `keras.layers.Embedding`.
    """

    twin = keras.layers.Embedding
    twin_keys = "input_dim", "output_dim", *arguments.weight_options("embeddings"), "mask_zero"
    built: bool
    embeddings_cores: list[Tensor]

    def __init__(
        self,
        input_dim: int,
        output_dim: int,
        *,
        cores: int = 2,
        rank: Rank = 4,
        factoring: str = "balanced",
        input_factors: Factors = None,
        unit_factors: Factors = None,
        embeddings_initializer: Identifier = "uniform",
        embeddings_regularizer: Identifier = None,
        embeddings_constraint: Identifier = None,
        mask_zero: bool = False,
        weights: ArrayLike | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(cores, rank, factoring, **embedding_arguments(kwargs))
        self.input_dim = arguments.integer("input_dim", input_dim, _MAX_ROWS)
        self.output_dim = arguments.integer("output_dim", output_dim)
        rows = arguments.factors("input_factors", input_factors, self.input_dim, self._train)
        columns = arguments.factors("unit_factors", unit_factors, self.output_dim, self._train)
        self.input_factors, self.unit_factors = rows, columns
        options = embeddings_initializer, embeddings_regularizer, embeddings_constraint
        arguments.set_options(self, "embeddings", *options)
        self.mask_zero = self.supports_masking = bool(mask_zero)
        shape = self._train.shape(self.input_dim, self.output_dim, rows, columns)
        self.kernel_shape = lay_out("merged", shape, inputs=self.input_dim, units=self.output_dim)
        arguments.check_parameters("embeddings", self.kernel_shape.parameters)
        if weights is not None:
            self.build()
            self.approximate(weights)

    def build(self, input_shape: InputShape | None = None) -> None:
        if not self.built:
            self.embeddings_cores = kernel.add_cores(self, "embeddings", self.kernel_shape)
            self.built = True

    def call(self, inputs: Tensor) -> Tensor:
        if hasattr(inputs, "flat_values"):  # TensorFlow's ragged tensors.
            return inputs.with_flat_values(self.call(inputs.flat_values))
        train = self.kernel_shape.train
        indices = ops.reshape(inputs, [-1])
        if ops.dtype(indices) != "int64":
            indices = ops.cast(indices, "int32")
        (cores,) = kernel.read_trains(self.kernel_shape, self.embeddings_cores, self.compute_dtype)
        rows = None  # (indices, columns so far, bond)
        digits = self._digits(indices)
        for stored, axes, digit in zip(cores, train.core_shapes, digits, strict=True):
            core, (left, size, columns, right) = ops.reshape(stored, axes), axes
            slices = ops.reshape(ops.transpose(core, (1, 0, 2, 3)), (size, left, columns * right))
            is_shared = size == 1 and rows is not None  # As in a low-rank table.
            picked = slices[0] if is_shared else ops.take(slices, digit, axis=0)
            product = picked if rows is None else ops.matmul(rows, picked)
            rows = ops.reshape(product, (-1, product.shape[1] * columns, right))
        outputs = ops.reshape(rows, (-1, train.columns))[:, : self.output_dim]
        return ops.reshape(outputs, (*ops.shape(inputs), self.output_dim))

    def compute_mask(self, inputs: Tensor, mask: Tensor = None) -> Tensor:
        return ops.not_equal(inputs, 0) if self.mask_zero else None

    def compute_output_shape(self, input_shape: InputShape) -> tuple[int | None, ...]:
        return (*input_shape, self.output_dim)

    def compute_output_spec(self, inputs: Tensor) -> Tensor:
        """Keep symbolic ragged inputs ragged. Only Keras 3 calls this."""
        shape = self.compute_output_shape(inputs.shape)
        return keras.KerasTensor(shape, self.compute_dtype, ragged=getattr(inputs, "ragged", False))

    def dense_weights(self) -> list[Array]:
        """Return the table, in the list that `keras.layers.Embedding.set_weights` takes."""
        kernel.require_built(self)
        return [kernel.dense_kernel(self.kernel_shape, self.embeddings_cores)]

    def approximate(self, weights: ArrayLike) -> None:
        """Set the cores to the TT-SVD of the Keras twin's weights."""
        kernel.assign_dense(self.kernel_shape, self.embeddings_cores, weights)

    def _digits(self, indices: Tensor) -> list[Tensor]:
        """Return each core's digit. For an index outside the table, the first is out of range."""
        first, *others = self.kernel_shape.train.input_factors
        digits, rest = [], indices
        for factor in reversed(others):
            digits.append(rest % factor)
            rest = rest // factor
        # Without this, an index just past either end could read a row of padding.
        is_outside = (indices < 0) | (indices >= self.input_dim)
        return [ops.where(is_outside, first * ops.ones_like(rest), rest), *reversed(digits)]
