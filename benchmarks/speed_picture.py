"""Draw the README's picture of speed from the tables in docs/results.md.

python -m benchmarks.speed_picture
"""

import re
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
CASES = ("speaker", "Table 1", "MNIST", "one utterance", "small")
# Each panel's title, and the legend of each column that it shows.
PANELS = {
    "Training on an H100 GPU": {
        "Ratio on JAX": "against cuDNN, on JAX",
        "Ratio on PyTorch": "against cuDNN, on PyTorch",
    },
    "Training on two CPU cores": {
        "Training, over Keras": "against Keras",
        "Training, over PyTorch": "against PyTorch",
    },
    "Inference on two CPU cores": {
        "Inference, over PyTorch": "against PyTorch",
        "Inference, over ONNX Runtime": "against ONNX Runtime",
    },
}
BAR_COLOURS, LOSS_COLOUR = ("#1f5f9e", "#8fbfe6"), "#c0392b"
BAR_HEIGHT = 0.38

Cells = dict[str, dict[str, str]]


def lstm_cells(page: str) -> Cells:
    """Return what the page's tables say of each case's LSTM, by case and then by column."""
    cells: Cells = {case: {} for case in CASES}
    for table in re.findall(r"^\| Case \|.*\n(?:\|.*\n)+", page, re.MULTILINE):
        header, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
        for row in (dict(zip(header, row, strict=False)) for row in rows):
            if row["Case"] in cells and row.get("Cell", "LSTM") == "LSTM":
                cells[row["Case"]] |= row
    return cells


def ratios(cells: Cells, column: str) -> list[float]:
    return [float(cells[case][column].strip("*x")) for case in CASES]


def draw_panel(axes: Axes, cells: Cells, legends: dict[str, str]) -> None:
    for index, (column, legend) in enumerate(legends.items()):
        speeds = np.array(ratios(cells, column))
        places = np.arange(len(CASES)) + (index - 0.5) * BAR_HEIGHT
        axes.barh(places, speeds - 1, BAR_HEIGHT, left=1, color=BAR_COLOURS[index], label=legend)
        for place, speed in zip(places, speeds, strict=True):
            text, colour = (" {:.1f}x: slower", LOSS_COLOUR) if speed < 1 else (" {:.1f}x", "black")
            axes.text(max(speed, 1), place, text.format(speed), color=colour, va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.25, 90))
    axes.set_xticks([0.3, 1, 3, 10, 30], ["0.3x", "1x", "3x", "10x", "30x"])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), frameon=False)


def picture(cells: Cells) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    figure.suptitle("How many times as fast a TT-LSTM is as a dense LSTM with the same units")
    panels = figure.subplots(1, len(PANELS), sharey=True)
    for axes, (title, legends) in zip(panels, PANELS.items(), strict=True):
        axes.set_title(title)
        draw_panel(axes, cells, legends)
    label = "{Units} units, rank {Rank}, batch {Batch}\n{Steps} steps of width {Inputs}"
    panels[0].set_yticks(range(len(CASES)), [label.format(**cells[case]) for case in CASES])
    panels[0].invert_yaxis()
    return figure


if __name__ == "__main__":
    picture(lstm_cells((DOCS / "results.md").read_text())).savefig(
        DOCS / "plots/speed.png", dpi=120
    )
