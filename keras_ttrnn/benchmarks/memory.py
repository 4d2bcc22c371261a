"""Peak memory of a training step, measured in a process of its own."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from keras_ttrnn.benchmarks.cases import Case

_STATUS = Path("/proc/self/status")


def training_peak_mb(case: Case, form: str) -> float | None:
    """Return how far resident memory rises above the imports, or None outside Linux.

    It counts weights, inputs and compilation, as well as the step.
    """
    if not _STATUS.exists():
        return None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, case, form).result()


def _measure(case: Case, form: str) -> float:
    before = resident_mb("VmRSS")
    case.runner(form, training=True)()
    return resident_mb("VmHWM") - before


def resident_mb(field: str) -> float:
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+)", _STATUS.read_text())
    return int(kilobytes) * 1024 / 1e6
