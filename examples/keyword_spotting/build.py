"""Build a keyword spotter for a Cortex-M0, and play recordings to it in QEMU.

python build.py FILE... [--model MODEL.keras] [--data DATA] [--out DIR]
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import boards
import keras
import numpy as np
import soundfile
import soxr

import keras_ttrnn as tt

SHIPPED = Path(__file__).resolve().parents[1] / "trained" / "keywords.keras"


@dataclass(frozen=True)
class Run:
    """What the firmware heard, at how many seconds, and what it took."""

    events: list[tuple[float, str]]
    instructions_a_second: int
    stack_bytes: int


def build(model: Path, data: Path, out: Path) -> tuple[Path, int]:
    """Return the linked firmware, and its samples a second."""
    loaded = keras.models.load_model(model, compile=False)
    report = tt.export_c(loaded, out / "kws", audio=True, integer=True, data=data)
    boards.MICROBIT.link(out / "kws.elf", "spot.c", report.source)
    rate = report.header.read_text().partition("KWS_SAMPLE_RATE ")[2].split()[0]
    return out / "kws.elf", int(rate)


def play(firmware: Path, rate: int, file: Path) -> Run:
    sound, own_rate = soundfile.read(file, always_2d=True)
    sound = soxr.resample(sound.mean(1), own_rate, rate) if own_rate != rate else sound.mean(1)
    samples = np.clip(np.rint(sound * 32768), -32768, 32767).astype(np.int16)
    lines = boards.MICROBIT.emulate(firmware, samples).decode().splitlines()
    *heard, (_, thousands), (_, stack) = (line.rsplit("\t", 1) for line in lines)
    events = [(int(sample) / rate, word) for word, sample in heard]
    return Run(events, 1024 * int(thousands) * rate // len(samples), int(stack))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="a recording to play")
    parser.add_argument("--model", type=Path, default=SHIPPED, help="(the shipped one)")
    parser.add_argument("--data", type=Path, help="recordings to calibrate on (the first FILE)")
    parser.add_argument("--out", type=Path, default=Path("kws"), help="(kws)")
    options = parser.parse_args()
    if not boards.MICROBIT.is_installed:
        parser.error(f"This needs Arm's gcc and QEMU. On Debian or Ubuntu: {boards.INSTALL}")

    firmware, rate = build(options.model, options.data or options.files[0], options.out)
    runs = [play(firmware, rate, file) for file in options.files]
    for file, run in zip(options.files, runs, strict=True):
        heard = ", ".join(f"{word!r} at {time:.2f} s" for time, word in run.events)
        print(f"{str(file)!r}: {heard or 'no word'}")
    flash, static = boards.MICROBIT.sizes(firmware)
    ram = static + max(run.stack_bytes for run in runs)
    work = max(run.instructions_a_second for run in runs)
    print(f"{firmware}: {flash:,} bytes of flash, {ram:,} of RAM, {work:,} instructions a second")


if __name__ == "__main__":
    main()
