"""Link saved models for a Cortex-M4, run them in QEMU, and report flash, RAM and instructions.

python cortex_m4.py MODEL.keras ...
"""

import argparse
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import keras
import numpy as np

import keras_ttrnn as tt

FIRMWARE = Path(__file__).resolve().parent / "firmware"
COMPILE = (
    "arm-none-eabi-gcc -std=c99 -O2 -Wall -Wextra -Werror -ffp-contract=fast -fno-math-errno "
    "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 "
    "-ffunction-sections -fdata-sections -Wl,--gc-sections -specs=nano.specs -nostartfiles"
)
EMULATE = (
    "qemu-system-arm -machine mps2-an386 -display none -serial none -monitor none -nic none "
    "-semihosting -icount shift=0 -kernel"
)
INSTALL = "apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm"


@dataclass(frozen=True)
class Measurement:
    """What a model adds to a program. Flash holds its constants, its code and what that calls."""

    flash_bytes: int
    ram_bytes: int
    instructions_a_step: int
    outputs: np.ndarray


def has_tools() -> bool:
    return all(shutil.which(command.split()[0]) for command in (COMPILE, EMULATE))


def link(program: Path, main: str, model: Path, *flags: str) -> None:
    sources = [FIRMWARE / main, FIRMWARE / "board.c", model]
    options = ["-I", model.parent, "-T", FIRMWARE / "board.ld", *flags]
    subprocess.run([*COMPILE.split(), *options, *sources, "-lm", "-o", program], check=True)


def sizes(program: Path) -> np.ndarray:
    """Return the bytes of flash, and of RAM without the stack."""
    table = subprocess.check_output(["arm-none-eabi-size", program], text=True)
    text, data, bss = map(int, table.splitlines()[1].split()[:3])
    return np.array([text + data, data + bss])


def emulate(program: Path, values: np.ndarray) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        values.tofile(Path(folder, "input.bin"))
        command = [*EMULATE.split(), program.resolve()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=120)
        return Path(folder, "output.bin").read_bytes()


def measure(model: keras.Model, sequence: np.ndarray, quantize: str | None = "int8") -> Measurement:
    """Run one sequence, of float32 frames or int32 ids."""
    rows = len(sequence) if len(model.output_shape) == 3 else 1
    frame_type = "float" if sequence.dtype == np.float32 else "int32_t"
    flags = f"-DSTEPS={len(sequence)}", f"-DROWS={rows}", f"-DFRAME_TYPE={frame_type}"
    with tempfile.TemporaryDirectory() as folder:
        source = tt.export_c(model, Path(folder, "model"), quantize).source
        program, empty = Path(folder, "with.elf"), Path(folder, "without.elf")
        link(program, "measure.c", source, *flags)
        link(empty, "measure.c", source, *flags, "-DWITHOUT_MODEL")
        (flash, static), written = sizes(program) - sizes(empty), emulate(program, sequence)
    instructions, stack = np.frombuffer(written[:8], np.uint32).tolist()
    outputs = np.frombuffer(written[8:], np.float32).reshape(rows, -1)
    return Measurement(int(flash), int(static) + stack, instructions // len(sequence), outputs)


def describe(model: keras.Model) -> str:
    _, steps, *features = model.input_shape
    shape = (steps or 49, *features)
    frames = np.random.default_rng(0).standard_normal(shape, np.float32)
    cost = measure(model, frames if features else np.zeros(shape, np.int32))
    return (
        f"{model.count_params():,} parameters in int8: {cost.flash_bytes:,} bytes of flash, "
        f"{cost.ram_bytes:,} of RAM, {cost.instructions_a_step:,} instructions a step"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a .keras file")
    paths = parser.parse_args().models
    if not has_tools():
        parser.error(f"This needs Arm's gcc and QEMU. On Debian or Ubuntu: {INSTALL}")
    for path in paths:
        print(f"{path}: {describe(keras.models.load_model(path, compile=False))}")
