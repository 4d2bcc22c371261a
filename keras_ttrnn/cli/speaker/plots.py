"""The two plots of an evaluation."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import ndtri

from keras_ttrnn import extras, reporting
from keras_ttrnn.speaker.evaluation import ErrorCurve, Values

_TICKS = np.array([0.001, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6])
_MAX_POINTS = 4000


def det_curves(curves: Mapping[str, ErrorCurve], path: Path) -> None:
    """Plot one error rate against the other, both on the scale of normal deviates."""
    with reporting.axes(path, size=(5, 5)) as axes:
        for title, curve in curves.items():
            rates = curve.false_acceptances, curve.false_rejections
            label = f"{title}: EER {curve.equal_rate:.2%}"
            (line,) = axes.plot(*ndtri(np.clip(rates, 1e-6, 1 - 1e-6)), label=label)
            axes.plot(*ndtri([curve.equal_rate] * 2), "o", color=line.get_color())
        places, labels = ndtri(_TICKS), [f"{100 * tick:g}%" for tick in _TICKS]
        axes.set(
            xticks=places, xticklabels=labels, xlim=places[[0, -1]], xlabel="false acceptances"
        )
        axes.set(yticks=places, yticklabels=labels, ylim=places[[0, -1]], ylabel="false rejections")
        axes.grid(alpha=0.3)
        axes.legend()


def embedding_map(embeddings: Values, speakers: Values, path: Path) -> None:
    """Plot a UMAP of the utterances, with a colour and marker for each speaker."""
    kept = np.random.default_rng(0).permutation(len(speakers))[:_MAX_POINTS]
    umap = extras.require("umap", "speaker").UMAP(
        min(15, len(kept) - 1), metric="precomputed", min_dist=0.6, init="random", random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It remarks on small or repeated data.
        points = umap.fit_transform(squareform(pdist(embeddings[kept])))  # Its own is slower.
    with reporting.axes(path, size=(6, 6)) as axes:
        for number in np.unique(speakers[kept]):
            own = points[speakers[kept] == number]
            marker = "o^sxD+v*"[number // 10 % 8]
            axes.scatter(*own.T, s=12, color=f"C{number % 10}", marker=marker, linewidths=0.7)
        axes.set(xticks=[], yticks=[], title="UMAP of the utterances, coloured by speaker")
