"""Peak memory, measured in a process of its own."""

import re
from collections.abc import Callable
from pathlib import Path

from keras_ttrnn.cli.experiments.benchmarks.cases import Case
from keras_ttrnn.cli.experiments.benchmarks.processes import run_apart

_STATUS = Path("/proc/self/status")


def training_peak_mb(case: Case, form: str) -> float | None:
    """Return the peak of a step with its weights, inputs and compilation, or None outside Linux."""
    return peak_mb(_train, case, form) if _STATUS.exists() else None


def peak_mb(work: Callable[..., object], *arguments: object) -> float:
    """Return how far `work` raises resident memory above the imports."""
    return run_apart(_measure, work, *arguments)


def _train(case: Case, form: str) -> None:
    case.runner(form, training=True)()


def _measure(work: Callable[..., object], *arguments: object) -> float:
    before = _resident_mb("VmRSS")
    work(*arguments)
    return _resident_mb("VmHWM") - before


def _resident_mb(field: str) -> float:
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+)", _STATUS.read_text())
    return int(kilobytes) * 1024 / 1e6
