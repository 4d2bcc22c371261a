"""What compression did."""

from dataclasses import dataclass

from rich.table import Table

from keras_ttrnn.compression.distillation import Agreement
from keras_ttrnn.output.tables import table


@dataclass(frozen=True)
class LayerReport:
    """One layer that has a TT twin.

    Attributes:
        ranks: Of each bond. Empty if the layer was left alone, and `note` then says why.
        errors: The relative error of each matrix after TT-SVD: the input kernel's comes first.
    """

    name: str
    params_before: int
    params_after: int
    ranks: tuple[int, ...] = ()
    errors: tuple[float, ...] = ()
    note: str = ""


@dataclass(frozen=True)
class Report:
    """The whole model. The agreements are None without data."""

    params_before: int
    params_after: int
    layers: list[LayerReport]
    after_svd: Agreement | None = None
    after_distillation: Agreement | None = None

    def blocks(self) -> list[str | Table]:
        rows = [
            [
                layer.name,
                f"{layer.params_before:,}",
                f"{layer.params_after:,}",
                ", ".join(map(str, layer.ranks)),
                ", ".join(f"{error:.3f}" for error in layer.errors) or f"left alone: {layer.note}",
            ]
            for layer in self.layers
        ]
        ratio = self.params_before / max(1, self.params_after)
        blocks: list[str | Table] = [
            table(["layer", "before", "after", "ranks", "error of TT-SVD"], rows),
            f"{self.params_before:,} parameters are now {self.params_after:,}, {ratio:.1f}x fewer.",
        ]
        if self.after_svd is None:
            return [*blocks, "Without data, nothing was distilled and no outputs were compared."]
        for stage, result in (
            ("TT-SVD", self.after_svd),
            ("distillation", self.after_distillation),
        ):
            if result is not None:
                same = "" if result.same_class is None else f", same class {result.same_class:.1%}"
                blocks.append(
                    f"After {stage}, on {result.examples:,} held-out examples: "
                    f"output error {result.error:.3g}{same}."
                )
        return blocks
