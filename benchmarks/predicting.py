"""The time and memory that `keras-ttrnn predict` takes for a million rows."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from keras_ttrnn.tasks.finding import find

_ROWS, _SENSORS = 1_000_000, 6


def measure(folder: Path) -> tuple[float, float]:
    """Return the seconds and the peak MB of the whole command, imports included."""
    rng = np.random.default_rng(0)
    sensors = {f"sensor_{i}": rng.normal(size=_ROWS).cumsum().round(3) for i in range(_SENSORS)}
    times = pd.date_range("2000-01-01", periods=_ROWS, freq="15min")
    table = pd.DataFrame({"time": times, "mode": rng.choice(["on", "off"], _ROWS), **sensors})
    table.to_csv(folder / "rows.csv", index=False)
    find(
        table[:3000],
        target="sensor_0",
        window=96,
        horizon=range(1, 25),
        max_params=3000,
        trials=2,
        out=folder,
    )
    command = ["predict", "best.keras", "rows.csv", "--out", "answers.csv"]
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "keras_ttrnn", *command], cwd=folder)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError("`predict` failed.")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("{:.0f} s, {:,.0f} MB".format(*measure(Path(scratch))))
