"""A card that is this processor: it compiles a kernel's own source with g++."""

import contextlib
import ctypes
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from keras_ttrnn.cuda.cards import Card
from keras_ttrnn.graph.passes import Buffer


@dataclass(frozen=True)
class EmulatedCard(Card):
    index: int = 0
    name: str = "emulated"
    capability: int = 90
    multiprocessors: int = 1
    shared_bytes: int = 227 * 1024
    memory_bytes: int = 2**32
    flags: tuple = ("-DUNROUNDED",)

    def load(self, source, threads, shared_bytes):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.cu").write_text(source)
            emulation = Path(__file__).with_suffix(".h")
            command = ["g++", "-std=c++17", "-w", "-shared", "-fPIC", "-pthread", *self.flags]
            command += ["-I.", "-x", "c++", emulation, "-o", "kernel.so"]
            subprocess.run(command, cwd=folder, check=True)
            library = ctypes.CDLL(f"{folder}/kernel.so")

        def launch(blocks, stream, fields):
            library.launch(blocks, shared_bytes, (ctypes.c_int64 * len(fields))(*fields))

        return launch

    def synchronize(self):
        """Every launch has ended when it returns."""

    @contextlib.contextmanager
    def holding(self, array):
        yield Buffer(array.ctypes.data, array.size)
