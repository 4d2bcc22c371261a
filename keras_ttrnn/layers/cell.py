"""What the TT cells share: arguments, weights, planning and the step for `keras.layers.RNN`."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import ClassVar

from keras_ttrnn.layers import arguments, kernel
from keras_ttrnn.layers.arguments import Config, Identifier, InputShape, set_options
from keras_ttrnn.layers.backend.compat import Tensor, keras, tree
from keras_ttrnn.layers.backend.ops import known, ops
from keras_ttrnn.layers.backend.recurrent import AbstractRNNCell, States
from keras_ttrnn.layers.engine import contraction, loop
from keras_ttrnn.maths.graph.recurrence import Cores, Equations, Recurrence
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.maths.tt.designs import Matrices
from keras_ttrnn.maths.tt.plans import TYPICAL_BATCH, Workload, best_plan, describe
from keras_ttrnn.maths.tt.shapes import KernelShape


class TTCell(AbstractRNNCell):
    """A recurrent cell whose two kernels are tensor trains.

    It takes the arguments of Keras's cells, and the TT arguments that `TTLSTM` describes. A
    subclass sets the class attributes, and returns its arithmetic from `equations`.
    """

    twin: ClassVar[type]  # The Keras cell that it stands in for.
    twin_keys: ClassVar[tuple[str, ...]] = ()  # The subclass's own arguments that the twin shares.
    gate_count: ClassVar[int]
    state_count: ClassVar[int] = 1
    activation_weights: Sequence[Tensor] = ()

    def __init__(
        self,
        units: int,
        *,
        activation: Identifier = "tanh",
        use_bias: bool = True,
        kernel_initializer: Identifier = "glorot_uniform",
        recurrent_initializer: Identifier = "orthogonal",
        bias_initializer: Identifier = "zeros",
        kernel_regularizer: Identifier = None,
        recurrent_regularizer: Identifier = None,
        bias_regularizer: Identifier = None,
        kernel_constraint: Identifier = None,
        recurrent_constraint: Identifier = None,
        bias_constraint: Identifier = None,
        dropout: float = 0.0,
        recurrent_dropout: float = 0.0,
        seed: int | None = None,
        **kwargs: object,
    ) -> None:
        arguments.take_format_version(kwargs)
        if kwargs.pop("implementation", 2) != 2:
            raise ValueError(
                "TT cells multiply for all gates at once, which is `implementation=2`. "
                "Remove the argument."
            )
        design = {name: kwargs.pop(name) for name in arguments.DESIGN if name in kwargs}
        seed = None if seed is None else int(seed)
        super().__init__(seed=seed, **kwargs)
        self.seed = seed
        self.units = arguments.integer("units", units)
        self._design = arguments.cell_design(design, self.units, self.gate_count)
        for name, value in asdict(self._design).items():
            setattr(self, name, value)
        self.activation = keras.activations.get(activation)
        self.use_bias = bool(use_bias)
        set_options(self, "kernel", kernel_initializer, kernel_regularizer, kernel_constraint)
        options = recurrent_initializer, recurrent_regularizer, recurrent_constraint
        set_options(self, "recurrent", *options)
        set_options(self, "bias", bias_initializer, bias_regularizer, bias_constraint)
        self.dropout = arguments.rate("dropout", dropout)
        self.recurrent_dropout = arguments.rate("recurrent_dropout", recurrent_dropout)
        self.recurrent_shape = self._kernel_shapes(inputs=1)[1]
        arguments.check_parameters("recurrent_kernel", self.recurrent_shape.parameters)

    @property
    def state_size(self) -> int | list[int]:
        return self.units if self.state_count == 1 else [self.units] * self.state_count

    @property
    def output_size(self) -> int:
        return self.units

    def equations(self) -> Equations:
        raise NotImplementedError

    def activations(self) -> tuple[Callable[..., Tensor], Callable[..., Tensor]]:
        """Return what the equations know as `activation` and as `sigma`."""
        return self.activation, getattr(self, "recurrent_activation", keras.activations.sigmoid)

    def bias_shape(self) -> tuple[int, ...]:
        return (self.gate_count * self.units,)

    def initial_bias(self, shape: tuple[int, ...], dtype: str | None = None) -> Tensor:
        return self.bias_initializer(shape, dtype=dtype)

    def add_recurrent_weights(self) -> list[Tensor]:
        return kernel.add_cores(self, "recurrent", self.recurrent_shape)

    def recurrent_trains(self, dtype: str) -> list[list[Tensor]]:
        return kernel.read_trains(self.recurrent_shape, self.recurrent_kernel_cores, dtype)

    def build(self, input_shape: InputShape) -> None:
        inputs = arguments.input_width(input_shape)
        given, train = self._design.input_factors, self._design.train
        self.input_factors = arguments.factors("input_factors", given, inputs, train)
        self.kernel_shape = self._kernel_shapes(inputs)[0]
        self.kernel_cores = kernel.add_cores(self, "kernel", self.kernel_shape)
        self.recurrent_kernel_cores = self.add_recurrent_weights()
        self.bias = kernel.add_bias(self, self.bias_shape(), self.initial_bias)
        self.built = True

    def borrow(self, twin: keras.layers.Layer) -> None:
        """Build on the variables of a Keras cell, whose kernels are trains of one core."""
        self.kernel_shape = self._kernel_shapes(twin.kernel.shape[0])[0]
        self.kernel_cores, self.recurrent_kernel_cores = [twin.kernel], [twin.recurrent_kernel]
        self.bias, self.built = twin.bias, True

    def call(self, inputs: Tensor, states: States, training: bool = False) -> tuple[Tensor, States]:
        previous = tree.flatten(states)
        inputs = self.checked(inputs)
        if self.dropout and training:
            inputs = inputs * self.get_dropout_mask(inputs)
        state_dropout = None
        if self.recurrent_dropout and training:
            state_dropout = self.get_recurrent_dropout_mask(previous[0])
        # `keras.layers.RNN` has no hook that runs once a sequence, so cores merge at every step.
        may_merge = not contraction.is_for_converter()
        recurrence = self.recurrence(Workload.of(known(inputs.shape[0]), may_merge=may_merge))
        weights = contraction.prepared(recurrence, self.read_weights())
        new = recurrence.advance(contraction.OnTensors(), weights, inputs, previous, state_dropout)
        return new[0], (new if tree.is_nested(states) else new[0])

    def recurrence(self, workload: Workload) -> Recurrence:
        """Plan a step for this workload."""
        kernels = self.kernel_shape, self.recurrent_shape
        equations = self.equations()
        recurrent_plan = best_plan(self.recurrent_shape.train, workload)
        added_to = recurrent_plan if equations.sums_products else None
        plan = best_plan(self.kernel_shape.train, workload, added_to)
        return Recurrence(equations, *self.activations(), *kernels, plan, recurrent_plan)

    def sequence_recurrence(
        self, batch_size: int | None, steps: int | None, training: bool = False
    ) -> Recurrence:
        """Plan the step of a sequence layer's einsum path."""
        workload = loop.workload(self.recurrent_shape, known(batch_size), known(steps), training)
        return self.recurrence(workload)

    def read_weights(self) -> Cores:
        dtype = self.compute_dtype
        return Cores(
            kernel.read_trains(self.kernel_shape, self.kernel_cores, dtype),
            self.recurrent_trains(dtype),
            [] if self.bias is None else [kernel.read(self.bias, dtype)],
            [kernel.read(weight, dtype) for weight in self.activation_weights],
        )

    def checked(self, inputs: Tensor) -> Tensor:
        """Return the inputs in the type that the cell computes in, on Keras's device."""
        if inputs.shape[-1] != self.kernel_shape.inputs:  # Padding would hide the difference.
            raise ValueError(
                f"The layer was built for inputs of width {self.kernel_shape.inputs}. "
                f"Received: inputs of width {inputs.shape[-1]}"
            )
        return ops.convert_to_tensor(inputs, self.compute_dtype)

    def dense_weights(self) -> list[Array]:
        """Return the arrays that the Keras twin's `set_weights` takes."""
        kernel.require_built(self)
        return [
            kernel.dense_kernel(self.kernel_shape, self.kernel_cores),
            kernel.multiply_out(self.recurrent_shape, self.recurrent_trains(self.variable_dtype)),
            *([] if self.bias is None else [self.bias.numpy()]),
            *(weight.numpy() for weight in self.activation_weights),
        ]

    def approximate(self, weights: list[Array]) -> None:
        """Set the cores to the TT-SVD of the Keras twin's weights."""
        kernel.assign_dense(self.kernel_shape, self.kernel_cores, weights[0])
        kernel.assign_dense(self.recurrent_shape, self.recurrent_kernel_cores, weights[1])
        if self.bias is not None:
            self.bias.assign(weights[2])

    def gate_mixing(self) -> tuple[Array, Array]:
        """Return the matrices V of the input kernel and the recurrent kernel.

        Each is `(gates, gate_rank)`: row i holds the share of each shared matrix in gate i, with
        the gates in Keras's order.
        """
        if self.layout != "gate_core":
            raise ValueError(
                f"Only layout='gate_core' has a gate core. This cell has layout={self.layout!r}"
            )
        kernel.require_built(self)
        shape = (self.gate_count, -1)
        first, second = self.kernel_cores[0], self.recurrent_kernel_cores[0]
        return first.numpy().reshape(shape), second.numpy().reshape(shape)

    def plan(self, batch_size: int | None = None, steps: int | None = None) -> None:
        """Print how the einsum path multiplies at inference, and its cost beside dense kernels.

        Args:
            batch_size: The number of sequences. If it is unknown, a typical one is assumed.
            steps: Their length, likewise.
        """
        kernel.require_built(self)
        rows = TYPICAL_BATCH if batch_size is None else arguments.integer("batch_size", batch_size)
        steps = None if steps is None else arguments.integer("steps", steps)
        chosen = self.sequence_recurrence(rows, steps)
        print(f"{type(self).__name__}, layout {self.layout}, batch {rows}")
        print(describe("kernel", chosen.kernel, chosen.plan, rows))
        print(describe("recurrent kernel", chosen.recurrent_kernel, chosen.recurrent_plan, rows))

    def get_config(self) -> Config:
        return {**super().get_config(), **self.twin_config(), **self.train_config()}

    def train_config(self) -> Config:
        """Return the arguments that the Keras twin does not have."""
        return arguments.train_config(self, *arguments.DESIGN)

    def twin_config(self) -> Config:
        """Return the arguments that the Keras twin shares."""
        weights = arguments.weight_options("kernel", "recurrent", "bias")
        names = "units", "activation", "use_bias", *weights, "dropout", "recurrent_dropout", "seed"
        return arguments.config_of(self, *names, *self.twin_keys)

    def _kernel_shapes(self, inputs: int) -> tuple[KernelShape, ...]:
        return self._design.kernels(Matrices(inputs, self.units, 0, self.gate_count, True))
