"""What compression did."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from rich.table import Table

from keras_ttrnn.compression.candidates import CandidateLayer, WeightedLayer
from keras_ttrnn.compression.scoring import Scores, Speed
from keras_ttrnn.compression.teacher import Agreement
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.tt.shapes import TTShape
from keras_ttrnn.models.twins import count_parameters, holder
from keras_ttrnn.reporting import BaseReport, table
from keras_ttrnn.targets.c.devices import Cost

_WITHOUT_DATA = (
    "Without data, each matrix was fitted by its own error, nothing was distilled, and no outputs "
    "were compared. That can leave a model near chance: give it some inputs, which need no labels."
)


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


@dataclass(frozen=True, repr=False)
class CompressionReport(BaseReport):
    """The whole model. The agreements are None without data.

    Attributes:
        after_svd: At the start, before any training.
        metrics: The model's own, before and after, if it is compiled and the data has labels.
        scores: Those of the user's `score`, before and after.
        data_notes: Sentences on how the data was read.
        notes: Sentences on the detector, and on a score that failed.
        on_device: What the new model takes of a device, if one was named, and `cost` the same.
        speed: For a model from an ONNX file.
    """

    params_before: int
    params_after: int
    layers: list[LayerReport]
    after_svd: Agreement | None = None
    after_distillation: Agreement | None = None
    metrics: Scores = field(default_factory=dict)
    scores: Scores = field(default_factory=dict)
    on_device: str = ""
    cost: Cost | None = None
    speed: Speed | None = None
    data_notes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def agreement(self) -> Agreement | None:
        return self.after_distillation or self.after_svd

    def as_json(self) -> dict[str, Any]:
        fields = asdict(self)
        fields["notes"] = [*fields.pop("data_notes"), *self.notes]
        return fields

    def blocks(self) -> list[str | Table]:
        ratio = self.params_before / max(1, self.params_after)
        blocks: list[str | Table] = [
            table(["layer", "before", "after", "now", "matrix error"], map(_row, self.layers)),
            f"{self.params_before:,} parameters are now {self.params_after:,}, {ratio:.1f}x fewer.",
            *([f"In integers it takes {self.on_device}."] if self.on_device else []),
            *(self.speed.blocks() if self.speed else []),
        ]
        stages = {"the fit": self.after_svd, "distillation": self.after_distillation}
        for stage, result in stages.items():
            if result is not None:
                same = "" if result.same_class is None else f", same class {result.same_class:.1%}"
                blocks.append(
                    f"After {stage}, on {result.examples:,} held-out examples: "
                    f"output error {result.error:.3g}{same}."
                )
        if self.agreement is None:
            blocks.append(_WITHOUT_DATA)
        else:
            blocks += [line for each in self.agreement.firings for line in each.lines()]
        for heading, scores in (("on their labels", self.metrics), ("your score", self.scores)):
            rows = [[name, *(f"{x:.4g}" for x in each.values())] for name, each in scores.items()]
            blocks += [table([heading, "before", "after"], rows)] if rows else []
        return [*self.data_notes, *blocks, *self.notes]


def layer_report(
    candidate: CandidateLayer, layer: WeightedLayer | None, new: keras.layers.Layer, why_kept: str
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
