"""What compression did."""

import operator
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tensorflow as tf
from rich.table import Table

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.compression.measuring.teacher import Agreement
from keras_ttrnn.compression.planning.weighted_layer import WeightedLayer
from keras_ttrnn.compression.preparing.candidates import Candidate
from keras_ttrnn.compression.preparing.examples import Examples
from keras_ttrnn.compression.preparing.reading import common_shape
from keras_ttrnn.compression.speed import Speed
from keras_ttrnn.export.c.costs import Cost
from keras_ttrnn.models.copying import Copier
from keras_ttrnn.models.rebuilding import Rebuilder
from keras_ttrnn.models.twins import count_parameters, holder
from keras_ttrnn.output.tables import table
from keras_ttrnn.tt.shape import TTShape

_COMPILE_ARGUMENTS = ("loss", "loss_weights", "metrics", "weighted_metrics")


@dataclass(frozen=True)
class LayerReport:
    """One layer that has a TT twin.

    Attributes:
        ranks: Of each bond of the input kernel.
        errors: The relative error of each matrix at the start: the input kernel's comes first.
        note: Why the layer was left alone, if it was.
        trains: Each matrix's, in words.
        units: Before and after, if it was narrowed.
    """

    name: str
    params_before: int
    params_after: int
    ranks: tuple[int, ...] = ()
    errors: tuple[float, ...] = ()
    note: str = ""
    trains: tuple[str, ...] = ()
    units: tuple[int, ...] = ()


@dataclass(frozen=True)
class Report:
    """The whole model. The agreements are None without data.

    Attributes:
        after_svd: At the start, before any training.
        metrics: The model's own, before and after, if it is compiled and the data has labels.
        on_device: What the new model takes of a device, if one was named, and `cost` the same.
        speed: For a model from an ONNX file.
    """

    params_before: int
    params_after: int
    layers: list[LayerReport]
    after_svd: Agreement | None = None
    after_distillation: Agreement | None = None
    metrics: dict[str, dict[str, float]] = field(default_factory=dict)
    on_device: str = ""
    cost: Cost | None = None
    speed: Speed | None = None

    @property
    def agreement(self) -> Agreement | None:
        return self.after_distillation or self.after_svd

    def blocks(self) -> list[str | Table]:
        ratio = self.params_before / max(1, self.params_after)
        blocks: list[str | Table] = [
            table(["layer", "before", "after", "now", "matrix error"], map(_row, self.layers)),
            f"{self.params_before:,} parameters are now {self.params_after:,}, {ratio:.1f}x fewer.",
            *([f"In integers it takes {self.on_device}."] if self.on_device else []),
            *(self.speed.blocks() if self.speed else []),
        ]
        if self.after_svd is None:
            return [*blocks, _WITHOUT_DATA]
        for stage, result in (
            ("the fit", self.after_svd),
            ("distillation", self.after_distillation),
        ):
            if result is not None:
                same = "" if result.same_class is None else f", same class {result.same_class:.1%}"
                blocks.append(
                    f"After {stage}, on {result.examples:,} held-out examples: "
                    f"output error {result.error:.3g}{same}."
                )
        if self.metrics:
            rows = (
                [name, *(f"{x:.4g}" for x in each.values())] for name, each in self.metrics.items()
            )
            blocks.append(table(["on their labels", "before", "after"], rows))
        return blocks


_WITHOUT_DATA = (
    "Without data, each matrix was fitted by its own error, nothing was distilled, and no outputs "
    "were compared. That can leave a model near chance: give it some inputs, which need no labels."
)


def layer_report(
    candidate: Candidate, layer: WeightedLayer | None, new: Any, why_kept: str
) -> LayerReport:
    sizes = count_parameters(candidate.layer), count_parameters(new)
    if layer is None or type(new) is type(candidate.layer):
        return LayerReport(candidate.name, *sizes, note=candidate.obstacle or why_kept)
    errors = tuple(
        float(np.linalg.norm(fit.ravel() - old.matrix.ravel()) / (np.linalg.norm(old.matrix) or 1))
        for old, fit in zip(layer.kernels, new.dense_weights(), strict=False)
    )
    names = ("kernel_shape", "recurrent_shape")[: len(errors)]
    trains = [getattr(holder(new), name).train for name in names]
    words, taps = tuple(map(_words, trains)), candidate.taps
    first = trains[0].input_factors[0], trains[0].output_factors[0], *trains[0].ranks[:1]
    if layer.live_taps < taps and first == (taps, 1, layer.live_taps):
        words = f"{layer.live_taps} of {taps} taps", *(words if trains[0].is_low_rank else ())
    units = candidate.matrices.units, layer.matrices.units
    narrowed = units if units[1] < units[0] else ()
    return LayerReport(candidate.name, *sizes, trains[0].ranks, errors, "", words, narrowed)


def _words(train: TTShape) -> str:
    if train.cores == 1:
        return "dense"
    if train.is_low_rank:
        return f"low rank {train.ranks[-1]}"
    return f"balanced rank {'x'.join(map(str, train.ranks))}"


def _row(layer: LayerReport) -> list[str]:
    units = [f"{layer.units[1]} of {layer.units[0]} units"] if layer.units else []
    return [
        layer.name,
        f"{layer.params_before:,}",
        f"{layer.params_after:,}",
        ", ".join([*units, *layer.trains]) or f"left alone: {layer.note}",
        ", ".join(f"{error:.3f}" for error in layer.errors),
    ]


def own_metrics(original: keras.Model, model: keras.Model, examples: Examples) -> dict[str, float]:
    """Score a model on the held-out labels, with the loss and metrics of the original.

    Return nothing if the labels do not suit the loss: compression does not need them.
    """
    copy, config = Rebuilder().rebuild(model), original._compile_config.config
    batches = []
    for batch, labels, count in examples.held_out():
        end = None if examples.has_fixed_batch_size else count
        pair = tuple(
            tuple(x) if isinstance(x, list) else x for x in (examples.nested(batch), labels)
        )
        batches.append(tf.nest.map_structure(operator.itemgetter(slice(end)), pair))
    spec = tf.nest.map_structure(lambda *x: tf.TensorSpec(common_shape(x), x[0].dtype), *batches)
    data = tf.data.Dataset.from_generator(lambda: batches, output_signature=spec)
    try:
        # Copies, because `evaluate` changes a model's states and those of its metrics.
        arguments = Copier().copy({name: config.get(name) for name in _COMPILE_ARGUMENTS})
        copy.compile("sgd", **arguments)
        scores = copy.evaluate(data, steps=len(batches), verbose=0, return_dict=True)
    except Exception as error:  # The user's own code can fail in any way.
        cause = str(error).strip().splitlines()[-1:]
        warnings.warn(f"The model's metrics cannot be computed: {''.join(cause)}", stacklevel=4)
        return {}
    return {name: float(np.mean(value)) for name, value in scores.items()}
