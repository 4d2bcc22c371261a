"""Measure the original on the data: how close another model comes, and what each kernel matters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from keras_ttrnn import progress
from keras_ttrnn.compression.batches import DataBatches
from keras_ttrnn.compression.candidates import CandidateLayer
from keras_ttrnn.compression.runner import Lessons, ModelRunner, Rows
from keras_ttrnn.layers.backend.compat import Tensor, keras, watchable
from keras_ttrnn.layers.engine.native.on_tensorflow import local_function
from keras_ttrnn.maths.tt.decomposition import Array, Weighted
from keras_ttrnn.models import twins

_Curvatures = list[tuple[Array, Array]]  # Of the rows and the columns of each kernel of a layer.

TINY = 1e-12

_TEMPERATURES = (1.0, 1.5, 2.0, 3.0, 4.0)
_MOST_CERTAIN = 0.7
_ROUNDING = 1e-12  # A variance below this share of the mean square is that of float32.
_LEAST_DIVERGENCE = 1e-5  # And so is a smaller divergence.
_PROBES = 48  # Batches on which curvatures are measured.
_MAX_FULL_SIZE = 4096  # Of a larger curvature, only the diagonal is kept.
_DAMPING = 1e-3


@dataclass(frozen=True)
class OutputLoss:
    """One output of the original, and the loss that draws another model's to it.

    The best constant has a loss of one, so that neither an output's offset nor its scale matters.

    Attributes:
        temperature: For probabilities, which are matched by their KL divergence at it. It is the
            lowest at which the original is unsure enough to show which classes are alike.
        spread: The root mean square distance of a row from the mean row.
        scale: The best constant's divergence, or its squared distance.
    """

    temperature: float | None
    spread: float
    scale: float

    @classmethod
    def of(cls, rows: Array, is_sigmoid: bool) -> "OutputLoss":
        variance, square = rows.var(0, "float64").sum(), np.mean(np.sum(np.float64(rows) ** 2, 1))
        variance = float(variance if variance > _ROUNDING * square else square) or 1
        kind = cls(_temperature(rows, is_sigmoid), variance**0.5, variance)
        if kind.temperature is None:
            return kind
        logs = np.float64(_softened(rows, kind.temperature))
        divergence = np.mean(np.sum(np.exp(logs) * (logs - np.log(np.exp(logs).mean(0))), 1))
        return replace(kind, scale=max(float(divergence), _LEAST_DIVERGENCE))

    def loss(self, output: Tensor, target: Rows) -> Tensor:
        if self.temperature is None:
            terms = (output - target.values) ** 2
        else:
            ours, theirs = (_softened(x, self.temperature) for x in (output, target.values))
            terms = tf.exp(theirs) * (theirs - ours)
        return tf.reduce_sum(target.mean(terms)) / self.scale

    def coordinates(self, output: Rows) -> Tensor:
        """Return values whose squared distance, for a small change, is the loss."""
        values, count = output.values, tf.maximum(tf.reduce_sum(output.is_real), 1)
        if self.temperature is not None:
            values = 2**0.5 * tf.exp(_softened(values, self.temperature) / 2)
        return values * output.is_real * tf.math.rsqrt(count * self.scale)


@dataclass(frozen=True)
class Firings:
    """Where one output of probabilities fires. A rare event hardly shows in an average error.

    A sigmoid fires above one half. A softmax fires for its likeliest class, unless that is the
    usual one.

    Attributes:
        output: Its place among the model's float outputs, from 0.
        usual: For a softmax, the class that the original gives more often than all the others.
        fired, quiet: How often the original fires, and how often it does not.
        kept, false: Of each of those, how often the new model fires. For `kept`, the class must be
            the same too.
        worst: If several classes fire, `(class, fired, kept)` for the one that is kept least.
    """

    output: int
    usual: int | None
    fired: int
    quiet: int
    kept: int
    false: int
    worst: tuple[int, int, int] | None

    @classmethod
    def count(cls, output: int, original: Array, new: Array, is_sigmoid: bool) -> "Firings | None":
        """Take `(rows, classes)`. Return None for a softmax that has no usual class."""
        usual = None
        if is_sigmoid:
            theirs, ours = original > 0.5, new > 0.5
            quiet, false = np.sum(~theirs), np.sum(ours & ~theirs)
        else:
            classes = np.arange(original.shape[1])
            theirs, ours = (x.argmax(1)[:, None] == classes for x in (original, new))
            usual = int(theirs.sum(0).argmax())
            quiet, false = np.sum(theirs[:, usual]), np.sum(theirs[:, usual] & ~ours[:, usual])
            if 2 * quiet <= len(original):
                return None
            theirs[:, usual] = False
        fired, kept, worst = theirs.sum(0), (theirs & ours).sum(0), None
        if len(firing := np.flatnonzero(fired)) > 1:
            # Adding one to each count ranks 0 of 50 below 0 of 1.
            index = firing[np.argmin(((kept + 1) / (fired + 1))[firing])]
            worst = int(index), int(fired[index]), int(kept[index])
        return cls(output, usual, int(fired.sum()), int(quiet), int(kept.sum()), int(false), worst)

    def lines(self) -> list[str]:
        rule = "a probability over 0.5" if self.usual is None else f"any class but {self.usual}"
        kept = f"the new model agrees on {_share(self.kept, self.fired)}"
        if not self.fired:
            kept = "it never does, so detection is untested. Add examples of the event to the data"
        elif self.worst and self.kept < self.fired:
            index, fired, of_those = self.worst
            kept += f", and on {_share(of_those, fired)} for the worst class, {index}"
        return [
            f"Where the original's output {self.output} fires ({rule}), {kept}.",
            f"Where it does not, the new model fires falsely on {_share(self.false, self.quiet)}.",
        ]


@dataclass(frozen=True)
class Agreement:
    """How close the outputs are to the original's, on examples that were not trained on.

    Attributes:
        error: The root mean square of the difference over the original's spread, for the worst
            output. A constant has an error of one or more.
        same_class: How often both give the same class, if the first output is probabilities. A
            lone probability is read at one half.
        loss: What distillation lowers.
        firings: For each output that is sigmoids, or a softmax that mostly gives one class.
    """

    examples: int
    error: float
    same_class: float | None
    loss: float
    firings: tuple[Firings, ...]


class TeacherModel:
    """The original, and the loss of each of its outputs.

    Args:
        layers: Those whose outputs a student is to learn too.
    """

    def __init__(
        self, model: keras.Model, examples: DataBatches, layers: Sequence[keras.layers.Layer] = ()
    ) -> None:
        self.examples, self.layers = examples, layers
        self.runner = ModelRunner(model, examples, layers)
        self.lessons = Lessons(self.runner, examples)
        held = self._held_out(self.runner)
        self._is_real = [rows.is_real[:, 0] > 0 for rows in held]
        self._expected = self._real(held)
        if not held or not all(np.isfinite(rows).all() for rows in self._expected):
            raise ValueError("The model's outputs on `data` must be finite floats.")
        if not all(map(len, self._expected)):
            raise ValueError("The model masks every step of the examples held out from `data`.")
        self.runner.prepare(0)
        # Too few may be held out to show a spread.
        more = (x.values[x.is_real[:, 0] > 0] for x in self.runner.run(*examples.batch(0))[0])
        samples = (np.concatenate(pair) for pair in zip(self._expected, more, strict=True))
        self.outputs = list(map(OutputLoss.of, samples, self.runner.is_sigmoid))

    def agreement(self, student: ModelRunner) -> Agreement:
        outputs, errors, loss = self._real(self._held_out(student)), [], 0.0
        for kind, ours, theirs in zip(self.outputs, outputs, self._expected, strict=True):
            errors.append(
                np.linalg.norm(np.float64(ours) - theirs) / len(ours) ** 0.5 / kind.spread
            )
            loss += float(kind.loss(ours, Rows(theirs, np.ones_like(theirs[:, :1]))))
        same_class = None
        if self.outputs[0].temperature:
            classes = (np.argmax(_softened(x[0], 1), 1) for x in (outputs, self._expected))
            same_class = float(np.mean(np.equal(*classes)))
        firings = (
            Firings.count(index, self._expected[index], outputs[index], is_sigmoid)
            for index, is_sigmoid in enumerate(self.runner.is_sigmoid)
            if is_sigmoid or self.outputs[index].temperature
        )
        count, error = self.examples.held_count, float(np.max(errors))
        return Agreement(count, error, same_class, loss, tuple(filter(None, firings)))

    def _held_out(self, runner: ModelRunner) -> list[Rows]:
        """Return each output for all the held-out examples."""
        parts, size = [], self.examples.batch_size
        for step, (batch, _, count) in enumerate(self.examples.held_out()):
            runner.prepare(step)
            outputs = tf.nest.map_structure(np.asarray, runner.run(*batch)[0])
            ends = (None if len(x) % size else len(x) // size * count for x, _ in outputs)
            parts.append([Rows(x[:n], y[:n]) for (x, y), n in zip(outputs, ends, strict=True)])
        return list(tf.nest.map_structure(lambda *each: np.concatenate(each), *parts))

    def _real(self, outputs: Iterable[Rows]) -> list[Array]:
        return [x.values[is_real] for x, is_real in zip(outputs, self._is_real, strict=True)]


def _temperature(rows: Array, is_sigmoid: bool) -> float | None:
    if rows.shape[1] == 1:
        return 1.0 if is_sigmoid else None
    if rows.min() < 0 or not np.allclose(rows.sum(1), 1, atol=0.02):
        return None
    unsure = (x for x in _TEMPERATURES if np.exp(_softened(rows, x)).max(1).mean() <= _MOST_CERTAIN)
    return next(unsure, _TEMPERATURES[-1])


def _softened(probabilities: Tensor, temperature: float) -> Tensor:
    """Return the logarithms for every class. A lone probability is that of the second of two."""
    if probabilities.shape[-1] == 1:
        probabilities = tf.concat([1 - probabilities, probabilities], -1)
    return tf.nn.log_softmax(tf.math.log(probabilities + TINY) / temperature)


def _share(count: int, total: int) -> str:
    return f"{count:,} of {total:,}" + (f" ({count / total:.1%})" if total else "")


def measure_curvatures(teacher: TeacherModel, candidates: Sequence[CandidateLayer]) -> list[Array]:
    """Return each kernel's curvature of rows, the bias being the last, and then that of columns.

    A random direction among the outputs is taken back to each kernel, as a gradient G. The means of
    `G @ G.T` and `G.T @ G` are the curvatures of its rows and of its columns: their Kronecker
    product is close to the loss's (as in Gupta, Koren and Singer's Shampoo). The first is the
    covariance of the kernel's inputs, each weighed by how much it matters. The second says which
    outputs are read. Only gradients are needed, so it works wherever the layer lies.
    """
    variables = [list(map(watchable, twins.own_weights(each.layer))) for each in candidates]
    generator = tf.random.Generator.from_seed(0)

    def probe(*batch: Tensor) -> list[Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(variables)
            outputs = zip(teacher.outputs, teacher.runner(*batch)[0], strict=True)
            values = [kind.coordinates(output) for kind, output in outputs]
            total = sum(tf.reduce_sum(x * tf.sign(generator.normal(tf.shape(x)))) for x in values)
        gradients = tape.gradient(total, variables, unconnected_gradients="zero")
        return list(tf.nest.map_structure(tf.convert_to_tensor, gradients))

    traced = local_function(probe, teacher.examples.signature)
    layers: list[_Curvatures] = [[(np.zeros(1), np.zeros(1))] * len(x.kernels) for x in candidates]
    with progress.bar("measuring", _PROBES) as bar:
        for step in range(_PROBES):
            teacher.runner.prepare(step)
            gradients = traced(*teacher.examples.batch(step))
            layers = list(map(_added, layers, gradients, candidates))
            bar.advance()
    return [total / _PROBES for kernels in layers for pair in kernels for total in pair]


def _added(totals: _Curvatures, gradients: list[Tensor], layer: CandidateLayer) -> _Curvatures:
    matrices = [np.float32(each).reshape(-1, each.shape[-1]) for each in gradients]
    found: _Curvatures = []
    biases = matrices[-1] if matrices[len(totals) :] else 0 * matrices[0][:1]
    for (rows, columns), kernel, bias in zip(totals, matrices, biases[[0, -1]], strict=False):
        rows = rows + _gram(np.vstack([kernel, bias]), layer.is_table)
        # The bias takes up what the mean input would, and so that part must not count.
        found.append((rows, columns + _gram((kernel - np.outer(_mean(rows), bias)).T)))
    return found


def weigh_kernels(
    candidates: Sequence[CandidateLayer], curvatures: Sequence[Array] | None
) -> list[list[Weighted]]:
    """Return each layer's kernels with what `measure_curvatures` found, or without it."""
    if curvatures is None:
        return [list(map(Weighted.evenly, each.kernels)) for each in candidates]
    found = iter(curvatures)
    return [
        [_weighted(x, each.taps, next(found), next(found)) for x in each.kernels]
        for each in candidates
    ]


def _gram(rows: Array, is_diagonal: bool = False) -> Array:
    return np.sum(rows**2, 1) if is_diagonal or len(rows) > _MAX_FULL_SIZE else rows @ rows.T


def _mean(rows: Array) -> Array:
    return rows[-1, :-1] / (rows[-1, -1] or 1) if rows.ndim == 2 else np.zeros(len(rows) - 1)


def _weighted(matrix: Array, taps: int, rows: Array, columns: Array) -> Weighted:
    mean = _mean(rows)
    is_read = (rows if rows.ndim == 1 else rows.diagonal())[:-1].reshape(taps, -1).any(1)
    if is_read.any():  # The other taps only ever meet zero padding.
        matrix = matrix * np.repeat(is_read, len(matrix) // taps)[:, None]
    if rows.ndim == 2:
        rows = rows[:, :-1] - np.outer(rows[:, -1], mean)
    total = _trace(rows[:-1])
    if not (np.isfinite(total) and min(total, _trace(columns)) > 0):  # No output depends on it.
        even = Weighted.evenly(matrix)
        return Weighted(matrix, 1e-9 * even.rows, even.columns, even.mean)
    return Weighted(matrix, _damped(rows[:-1]), _damped(columns) / _trace(columns), mean)


def _trace(curvature: Array) -> float:
    return float(np.sum(curvature if curvature.ndim == 1 else curvature.diagonal()))


def _damped(curvature: Array) -> Array:
    """Give some weight to what the sample did not show."""
    floor = _DAMPING * _trace(curvature) / len(curvature)
    if curvature.ndim == 1:
        return curvature + floor
    values, vectors = np.linalg.eigh(curvature)  # Rounding may have left some below zero.
    return np.asarray((vectors * (values.clip(0) + floor)) @ vectors.T)
