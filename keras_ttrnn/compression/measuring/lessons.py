"""What the original gives for each batch, kept in a temporary file so that it runs only once."""

import shutil
import tempfile
import weakref
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.compression.measuring.runner import Rows, Runner
from keras_ttrnn.compression.preparing.examples import Batch, Examples

MAX_BYTES = 2**32

_SHARE_OF_FREE_DISK = 0.25


class Lessons:
    """Batches that no longer fit in the file are run each time.

    Attributes:
        signature: A `tf.TensorSpec` for each part of a lesson.
    """

    def __init__(self, original: Runner, examples: Examples) -> None:
        self._original, self._examples = original, examples
        targets = original.run.get_concrete_function().structured_outputs
        specs = tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), targets)
        self.signature = [tf.nest.flatten(examples.inputs), *specs]
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        free = shutil.disk_usage(tempfile.gettempdir()).free
        self._room = min(MAX_BYTES, _SHARE_OF_FREE_DISK * free)
        self._starts: dict[int, int] = {}
        self._next_step: int | None = None  # The one that the original's states are ready for.

    def at(self, step: int) -> tuple[Batch, list[Rows], list[Rows]]:
        """Return a step's inputs, and the outputs and inner states that are to be learnt."""
        batch, number = self._examples.batch(step), self._examples.batch_number(step)
        if number in self._starts:
            self._file.seek(self._starts[number])
            outputs, states = tf.nest.map_structure(self._read, self.signature[1:])
            return batch, outputs, states
        outputs, states = self._run(step)
        arrays, end = tf.nest.flatten([outputs, states]), self._file.seek(0, 2)
        if end + sum(each.nbytes for each in arrays) <= self._room:
            for each in arrays:
                np.save(self._file, each)
            self._starts[number] = end
        return batch, outputs, states

    def _run(self, step: int) -> Any:
        """A piece of a long sequence needs those before it."""
        first = step if step == self._next_step else step - step % self._examples.pieces
        for each in range(first, step + 1):
            self._original.prepare(each)
            results = self._original.run(*self._examples.batch(each))
        self._next_step = step + 1
        return tf.nest.map_structure(np.asarray, results)

    def _read(self, spec: Any) -> Any:
        return np.load(self._file)
