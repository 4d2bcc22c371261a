"""Link saved models for small processors, run them in QEMU, and measure what they cost.

python boards.py MODEL.keras DATA [--carry OUT=IN]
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
INSTALL = (
    "apt install gcc-arm-none-eabi libnewlib-arm-none-eabi gcc-riscv64-unknown-elf "
    "qemu-system-arm qemu-system-misc"
)

_COMPILE = (
    "-std=c99 -O2 -Wall -Wextra -Werror -ffp-contract=fast -fno-math-errno "
    "-ffunction-sections -fdata-sections -Wl,--gc-sections -nostartfiles"
)
_EMULATE = "-display none -serial none -monitor none -nic none -semihosting -icount shift=0"
_ARM = "-mthumb -specs=nano.specs -lm"
_MPS2 = 0, 4 << 20, 0x2000_0000, 4 << 20


@dataclass(frozen=True)
class Board:
    """`memory` holds the start and the size of the flash, and then those of the RAM."""

    tools: str
    flags: str
    emulator: str
    memory: tuple[int, int, int, int]

    @property
    def is_installed(self) -> bool:
        return bool(shutil.which(f"{self.tools}-gcc") and shutil.which(self.emulator.split()[0]))

    def link(self, program: Path, main: str, model: Path, *flags: str) -> None:
        names = "flash_start", "flash_size", "ram_start", "ram_size"
        bounds = (f"-Wl,--defsym={n}={value}" for n, value in zip(names, self.memory, strict=True))
        options = [*_COMPILE.split(), *bounds, "-T", FIRMWARE / "board.ld", "-I", model.parent]
        sources = [FIRMWARE / main, FIRMWARE / "board.c", *[model] * (model.suffix == ".c")]
        command = [f"{self.tools}-gcc", *options, *sources, *self.flags.split(), *flags]
        subprocess.run([*command, "-o", program], check=True)

    def sizes(self, program: Path) -> np.ndarray:
        """Return the bytes of flash, and of RAM without the stack."""
        table = subprocess.check_output([f"{self.tools}-size", program], text=True)
        text, data, bss = map(int, table.splitlines()[1].split()[:3])
        return np.array([text + data, data + bss])

    def emulate(self, program: Path, values: np.ndarray) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            values.tofile(Path(folder, "input.bin"))
            command = [*self.emulator.split(), *_EMULATE.split(), "-kernel", program.resolve()]
            subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=600)
            return Path(folder, "output.bin").read_bytes()


# By the `device` of `export_c`. The first is a Cortex-M3, which runs the code of an M0+ as it is.
BOARDS = {
    "cortex-m0plus": Board(
        "arm-none-eabi",
        f"-mcpu=cortex-m0plus -DMEGAHERTZ=25 {_ARM}",
        "qemu-system-arm -machine mps2-an385",
        _MPS2,
    ),
    "cortex-m4": Board(
        "arm-none-eabi",
        f"-mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16 -DMEGAHERTZ=25 {_ARM}",
        "qemu-system-arm -machine mps2-an386",
        _MPS2,
    ),
    "rv32imc": Board(
        "riscv64-unknown-elf",
        "-march=rv32imc -mabi=ilp32 -ffreestanding -nostdlib -lgcc",
        "qemu-system-riscv32 -machine virt -bios none",
        (0x8000_0000, 4 << 20, 0x8040_0000, 4 << 20),
    ),
}
MICROBIT = Board(
    "arm-none-eabi",
    f"-mcpu=cortex-m0 -DMEGAHERTZ=16 {_ARM}",
    "qemu-system-arm -machine microbit",
    (0, 256 << 10, 0x2000_0000, 16 << 10),
)


@dataclass(frozen=True)
class Measurement:
    """What a model adds to a program. Flash holds its constants, its code and what that calls.

    Instructions are those of one frame.
    """

    flash_bytes: int
    ram_bytes: int
    instructions: int
    front_end_instructions: int
    outputs: np.ndarray


def measure(
    board: Board, source: Path, x: np.ndarray, steps: int, rows: int = 1, *flags: str
) -> Measurement:
    """Run `model.c` on frames of its own type, or on a row of samples that gives `steps` frames."""
    number = "int16_t" if "int16_t *output" in source.read_text() else "float"
    frame = "int32_t" if x.dtype == np.int32 else number
    flags += f"-DSTEPS={steps}", f"-DROWS={rows}", f"-DFRAME={frame}", f"-DNUMBER={number}"
    flags += (f"-DSAMPLES={len(x)}",) if len(x) > steps else ()
    flags += ("-DSTREAMS",) if "model_feed" in source.read_text() else ()
    with tempfile.TemporaryDirectory() as folder:
        program, empty = Path(folder, "with.elf"), Path(folder, "without.elf")
        board.link(program, "measure.c", source, *flags)
        board.link(empty, "measure.c", source.with_suffix(".h"), *flags, "-DWITHOUT_MODEL")
        flash, static = (board.sizes(program) - board.sizes(empty)).tolist()
        written = board.emulate(program, x)
    of_model, of_front_end, stack = np.frombuffer(written[:12], np.uint32).tolist()
    outputs = np.frombuffer(written[12:], np.float32 if number == "float" else np.int16)
    counts = of_model // steps, of_front_end // steps
    return Measurement(flash, static + stack, *counts, outputs.reshape(rows, -1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", metavar="MODEL", help="a .keras file")
    parser.add_argument("data", metavar="DATA", help="to calibrate on, as for `export --data`")
    parser.add_argument(
        "--carry", nargs="+", default=[], metavar="OUT=IN", help="DATA is then .npy"
    )
    options = parser.parse_args()
    carry = dict(pair.split("=") for pair in options.carry) or None
    if not all(board.is_installed for board in BOARDS.values()):
        parser.error(f"This needs cross compilers and QEMU. On Debian or Ubuntu: {INSTALL}")
    model = keras.models.load_model(options.model, compile=False)
    _, steps, *features = np.load(options.data, "r").shape if carry else model.input_shape
    shape, generator = (steps or 200, *features), np.random.default_rng(0)
    frames = generator.integers(-4000, 4000, shape, np.int16) if features else np.zeros(shape, "i4")
    rows = len(frames) if carry or len(model.output_shape) == 3 else 1
    print("Measured, and in brackets as `export` estimates it.")
    for name, board in BOARDS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model")
            report = tt.export_c(
                model, path, integer=True, data=options.data, device=name, carry=carry
            )
            cost = measure(board, report.source, frames, len(frames), rows)
        figures = (
            f"{getattr(cost, field):,} ({getattr(report, field):,})"
            for field in ("flash_bytes", "ram_bytes", "instructions")
        )
        print("{}: {} bytes of flash, {} of RAM, {} instructions a step".format(name, *figures))


if __name__ == "__main__":
    main()
