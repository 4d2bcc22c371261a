"""A GPU that is this processor: it compiles a kernel's own source with g++."""

import contextlib
import ctypes
import functools
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from keras_ttrnn.maths.graph.passes import Buffer
from keras_ttrnn.targets.cuda.driver import Gpu


@dataclass(frozen=True)
class EmulatedGpu(Gpu):
    index: int = 0
    name: str = "emulated"
    capability: int = 90
    multiprocessors: int = 1
    shared_bytes: int = 227 * 1024
    memory_bytes: int = 2**32
    flags: tuple = ("-DUNROUNDED",)

    def load(self, source, threads, shared_bytes):
        library = _library(source, self.flags)

        def launch(blocks, stream, fields):
            library.launch(blocks, shared_bytes, (ctypes.c_int64 * len(fields))(*fields))

        return launch

    def synchronize(self):
        """Every launch has ended when it returns."""

    @contextlib.contextmanager
    def copied(self, array):
        yield Buffer(array.ctypes.data, array.size)


def races_in(source, folder):
    """Return whether ThreadSanitizer finds one in a small kernel."""
    program = _built(source, folder, "-DALONE", "-fsanitize=thread")
    # It cannot start where addresses are randomised by more bits than it expects.
    for _ in range(10):  # On a busy machine, one run misses a single absent barrier 4 times in 10.
        done = subprocess.run(["setarch", "-R", program], capture_output=True, text=True)
        if "data race" in done.stderr:
            return True
        assert done.returncode == 0, done.stderr
    return False


@functools.cache
def _library(source, flags):
    with tempfile.TemporaryDirectory() as folder:
        return ctypes.CDLL(_built(source, folder, "-shared", "-fPIC", *flags))


def _built(source, folder, *flags):
    Path(folder, "kernel.cu").write_text(source)
    command = ["g++", "-std=c++17", "-w", "-pthread", *flags, "-I.", "-x", "c++"]
    subprocess.run(
        [*command, Path(__file__).with_suffix(".h"), "-o", "built"], cwd=folder, check=True
    )
    return str(Path(folder, "built"))
