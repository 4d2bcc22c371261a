"""The fully connected layer."""

import math

from keras_ttrnn.layers import arguments, kernel
from keras_ttrnn.layers.arguments import Config, Factors, Identifier, InputShape, Rank, set_options
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import known, ops
from keras_ttrnn.layers.engine import contraction
from keras_ttrnn.maths.graph.recurrence import multiply
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.maths.tt.plans import TYPICAL_BATCH, Workload, best_plan
from keras_ttrnn.maths.tt.shapes import lay_out


@register
class TTDense(kernel.OneKernelLayer):
    """`keras.layers.Dense` with a tensor train for a kernel.

    Train it with `keras.optimizers.Adam(0.01)`. It learns slowly at Adam's default rate of 0.001.

    Examples:
        >>> layer = TTDense(256, cores=2, rank=4, activation="relu")
        >>> tuple(layer(ops.zeros((32, 10, 768))).shape)
        (32, 10, 256)
        >>> layer.count_params()  # The dense layer has 196,864.
        3840

    Args:
        units: The width of the output.
        cores: The number of cores in the train, from 1 to 8.
        rank: The size of the bonds between cores: one integer, or one for each bond.
        factoring: "balanced", or "low_rank" for the product of two narrow matrices.
        input_factors: The input width's factors, one for each core. Default: balanced ones.
        unit_factors: The same for `units`.

    The other arguments are those of `keras.layers.Dense`.
    """

    twin = keras.layers.Dense
    twin_keys = "units", "activation", "use_bias", *arguments.weight_options("kernel", "bias")

    def __init__(
        self,
        units: int,
        *,
        cores: int = 2,
        rank: Rank = 4,
        factoring: str = "balanced",
        input_factors: Factors = None,
        unit_factors: Factors = None,
        activation: Identifier = None,
        use_bias: bool = True,
        kernel_initializer: Identifier = "glorot_uniform",
        bias_initializer: Identifier = "zeros",
        kernel_regularizer: Identifier = None,
        bias_regularizer: Identifier = None,
        activity_regularizer: Identifier = None,
        kernel_constraint: Identifier = None,
        bias_constraint: Identifier = None,
        **kwargs: object,
    ) -> None:
        # `Conv1D` and `EinsumDense` drop the mask. Only `compress` asks for that, to match them.
        supports_masking = bool(kwargs.pop("supports_masking", True))
        kwargs["activity_regularizer"] = activity_regularizer
        super().__init__(cores, rank, factoring, **kwargs)
        self.units = arguments.integer("units", units)
        self.input_factors = arguments.factor_list("input_factors", input_factors, self._train)
        self.unit_factors = arguments.factors("unit_factors", unit_factors, self.units, self._train)
        self.activation = keras.activations.get(activation)
        self.use_bias = bool(use_bias)
        set_options(self, "kernel", kernel_initializer, kernel_regularizer, kernel_constraint)
        set_options(self, "bias", bias_initializer, bias_regularizer, bias_constraint)
        self.input_spec = keras.layers.InputSpec(min_ndim=2)
        self.supports_masking = supports_masking

    def build(self, input_shape: InputShape) -> None:
        inputs = arguments.input_width(input_shape)
        factors = arguments.factors("input_factors", self.input_factors, inputs, self._train)
        self.input_factors = factors
        train = self._train.shape(inputs, self.units, factors, self.unit_factors)
        self.kernel_shape = lay_out("merged", train, inputs=inputs, units=self.units)
        self.kernel_cores = kernel.add_cores(self, "kernel", self.kernel_shape)
        self.bias = kernel.add_bias(self, (self.units,), self.bias_initializer)
        self.input_spec = keras.layers.InputSpec(min_ndim=2, axes={-1: inputs})
        self.built = True

    def call(self, inputs: Tensor) -> Tensor:
        if hasattr(inputs, "flat_values"):  # TensorFlow's ragged tensors.
            return inputs.with_flat_values(self.call(inputs.flat_values))
        inputs = ops.convert_to_tensor(inputs, sparse=False)
        shape, dtype = self.kernel_shape, self.compute_dtype
        rows = math.prod(known(size) or TYPICAL_BATCH for size in inputs.shape[:-1])
        may_merge = not contraction.is_for_converter()
        plan = best_plan(shape.train, Workload.of(rows, may_merge=may_merge))
        (cores,) = kernel.read_trains(shape, self.kernel_cores, dtype)
        data = ops.reshape(ops.cast(inputs, dtype), (-1, shape.inputs))
        matrices = contraction.step_matrices(plan, cores)
        (outputs,) = multiply(contraction.OnTensors(), shape, plan, [matrices], data)
        if self.bias is not None:
            outputs = outputs + kernel.read(self.bias, dtype)
        return self.activation(ops.reshape(outputs, (*ops.shape(inputs)[:-1], self.units)))

    def compute_output_shape(self, input_shape: InputShape) -> tuple[int | None, ...]:
        return (*input_shape[:-1], self.units)

    def dense_weights(self) -> list[Array]:
        """Return the arrays that `keras.layers.Dense.set_weights` takes."""
        kernel.require_built(self)
        matrix = kernel.dense_kernel(self.kernel_shape, self.kernel_cores)
        return [matrix] if self.bias is None else [matrix, self.bias.numpy()]

    def approximate(self, weights: list[Array]) -> None:
        """Set the cores to the TT-SVD of the Keras twin's weights."""
        kernel.assign_dense(self.kernel_shape, self.kernel_cores, weights[0])
        if self.bias is not None:
            self.bias.assign(weights[1])

    def get_config(self) -> Config:
        return super().get_config() | ({} if self.supports_masking else {"supports_masking": False})
