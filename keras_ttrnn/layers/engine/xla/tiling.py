"""Cut a batch of sequences into tiles of a few fixed shapes.

XLA compiles again for every new shape, at about a second a time. So a batch is cut into *shards*
of a power-of-two number of rows, and time into *chunks* of a fixed length, both padded with
zeros. Shards also run side by side, and keep a step's intermediates in the processor's cache.
"""

from typing import TypeVar, cast

import tensorflow as tf

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.maths.tt.plans import TYPICAL_BATCH, TYPICAL_STEPS, Workload, power_of_two
from keras_ttrnn.maths.tt.shapes import KernelShape

Nest = TypeVar("Nest")

LENGTH = 32  # The steps in a chunk.

_GATE_VALUES_IN_CACHE = 2**14
_MIN_ROWS = 4  # Below this, a shard of its own costs more than it saves.
_ROW_LIMITS = (16, 64)
_MAX_ACCELERATOR_ROWS = 1024


def workers() -> int:
    """Return the number of shards that can run at once."""
    if has_accelerator():
        return 1
    threads = tf.config.threading.get_inter_op_parallelism_threads()  # Negative for the caller's.
    return max(1, min(threads or usable_cores(), usable_cores()))


def workload(kernel: KernelShape, batch: int | None, steps: int | None, training: bool) -> Workload:
    """Return the products with a kernel that the tiles of a batch take, for the planner."""
    batch_size = TYPICAL_BATCH if batch is None else batch
    rows = _shard_rows(kernel, batch_size)
    products = (steps or TYPICAL_STEPS) * _cover(batch_size, rows)
    return Workload.of(rows, products, training=training)


class BatchTiling:
    """The tiles of one batch. A size is a tensor if the graph does not know it."""

    def __init__(self, sequences: Tensor, kernel: KernelShape) -> None:
        self.batch_size, self.steps = ops.shape(sequences)[:2]
        self.rows = _shard_rows(kernel, self.batch_size)
        self.shards, self.chunks = _cover(self.batch_size, self.rows), _cover(self.steps, LENGTH)

    def tile(self, values: Nest) -> Nest:
        """Tile each tensor of a nest.

        (batch, width) -> (shards, rows, width)
        (batch, steps, width) -> (shards, rows, chunks, LENGTH, width)
        """
        return cast(Nest, tf.nest.map_structure(self._tile, values))

    def untile(self, tiles: Nest) -> Nest:
        return cast(Nest, tf.nest.map_structure(self._untile, tiles))

    def _tile(self, values: Tensor) -> Tensor:
        padding, shape = [(0, self.shards * self.rows - self.batch_size)], [self.shards, self.rows]
        if values.shape.rank == 3:
            padding.append((0, self.chunks * LENGTH - self.steps))
            shape += [self.chunks, LENGTH]
        return tf.reshape(tf.pad(values, [*padding, (0, 0)]), (*shape, values.shape[-1]))

    def _untile(self, tiles: Tensor) -> Tensor:
        if tiles.shape.rank == 3:
            return tf.reshape(tiles, (-1, tiles.shape[-1]))[: self.batch_size]
        shape = (self.shards * self.rows, self.chunks * LENGTH, tiles.shape[-1])
        return tf.reshape(tiles, shape)[: self.batch_size, : self.steps]


def _shard_rows(kernel: KernelShape, batch_size: Tensor) -> Tensor:
    """Return the least power of two that gives each worker one shard, within the cache's limit."""
    if has_accelerator():
        limit = _MAX_ACCELERATOR_ROWS
    else:
        fitting = power_of_two(_GATE_VALUES_IN_CACHE // (kernel.gates * kernel.units))
        limit = min(max(fitting, _ROW_LIMITS[0]), _ROW_LIMITS[1])
    rows: Tensor = 1
    for exponent in range(limit.bit_length() - 1):
        size = 1 << exponent
        is_full = batch_size > (size if size < _MIN_ROWS else size * workers())
        rows += size * _as_integer(is_full)  # Doubles it.
    return rows


def _cover(length: Tensor, size: Tensor) -> Tensor:
    """Return how many pieces of `size` cover `length`: one even if there is nothing to cover."""
    return (length + size - 1) // size + _as_integer(length == 0)


def _as_integer(condition: Tensor) -> Tensor:
    return tf.cast(condition, tf.int32) if tf.is_tensor(condition) else int(condition)


def has_accelerator() -> bool:
    return any(device.device_type != "CPU" for device in tf.config.get_visible_devices())


def has_xla() -> bool:
    """A GPU that comes from a plug-in, such as tensorflow-metal, has none."""
    return bool(tf.test.is_built_with_gpu_support() or not tf.config.get_visible_devices("GPU"))
