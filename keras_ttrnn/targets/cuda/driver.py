"""Every call to NVRTC and to the CUDA driver, through NVIDIA's Python bindings."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import extras
from keras_ttrnn.maths.graph.passes import Buffer
from keras_ttrnn.targets.c.compiler import built_once

# Launches a kernel, given the number of blocks, the stream, and the fields of the struct `call`.
Launcher = Callable[[int, int, Sequence[int]], None]

_FLAGS = ("--std=c++17", "--use_fast_math", "--disable-warnings")


class CudaError(OSError):
    """The extra `cuda` is missing, or NVRTC or the driver has failed."""


@dataclass(frozen=True)
class Gpu:
    """An NVIDIA GPU.

    Attributes:
        capability: Its compute capability, such as 90 for 9.0.
        shared_bytes: The most shared memory that one block can have.
    """

    index: int
    name: str
    capability: int
    multiprocessors: int
    shared_bytes: int
    memory_bytes: int

    @property
    def has_tf32(self) -> bool:
        return self.capability >= 80

    def load(self, source: str, threads: int, shared_bytes: int) -> Launcher:
        """Compile the kernel named `run`. It stays loaded until the process ends."""
        driver, binary = _library("driver"), compiled(source, self.capability)
        limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        with self._current():
            module = _checked(driver.cuModuleLoadData(binary))
            kernel = _checked(driver.cuModuleGetFunction(module, b"run"))
            _checked(driver.cuFuncSetAttribute(kernel, limit, shared_bytes))

        def launch(blocks: int, stream: int, fields: Sequence[int]) -> None:
            call = (ctypes.c_int64 * len(fields))(*fields)
            arguments = ctypes.c_void_p(ctypes.addressof(call))
            config = blocks, 1, 1, threads, 1, 1, shared_bytes, stream
            with self._current():
                _checked(driver.cuLaunchKernel(kernel, *config, ctypes.addressof(arguments), 0))

        return launch

    def synchronize(self) -> None:
        with self._current():
            _checked(_library("driver").cuCtxSynchronize())

    @contextlib.contextmanager
    def copied(self, array: NDArray[np.float32]) -> Iterator[Buffer]:
        """Yield a copy of the array on the GPU, and copy that back afterwards."""
        driver, host, size = _library("driver"), array.ctypes.data, array.nbytes
        with self._current():
            address = _checked(driver.cuMemAlloc(max(size, 1)))
            try:
                _checked(driver.cuMemcpyHtoD(address, host, size))
                yield Buffer(int(address), array.size)
                _checked(driver.cuMemcpyDtoH(host, address, size))
            finally:
                driver.cuMemFree(address)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Enter the GPU's primary context, which every framework uses too."""
        driver = _library("driver")
        _checked(driver.cuCtxPushCurrent(_context(self.index)))
        try:
            yield
        finally:
            driver.cuCtxPopCurrent()


@functools.cache
def find_gpu(index: int) -> Gpu:
    driver = _library("driver")
    try:
        _checked(driver.cuInit(0))
    except RuntimeError as error:  # The bindings raise this where they find no driver.
        raise CudaError(str(error)) from error
    device = _checked(driver.cuDeviceGet(index))

    def attribute(name: str) -> int:
        key = getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return int(_checked(driver.cuDeviceGetAttribute(key, device)))

    return Gpu(
        index,
        _checked(driver.cuDeviceGetName(256, device)).partition(b"\0")[0].decode(),
        10 * attribute("COMPUTE_CAPABILITY_MAJOR") + attribute("COMPUTE_CAPABILITY_MINOR"),
        attribute("MULTIPROCESSOR_COUNT"),
        attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN"),
        int(_checked(driver.cuDeviceTotalMem(device))),
    )


def compiled(source: str, capability: int) -> bytes:
    """Return the machine code for a compute capability. This needs no GPU and no driver."""
    nvrtc, flags = _library("nvrtc"), [*_FLAGS, f"--gpu-architecture=sm_{capability}"]
    try:
        version = nvrtc.nvrtcVersion()[1:]
    except RuntimeError as error:  # The bindings are installed, and NVRTC is not.
        raise CudaError(f"{error}. Install the extra `cuda`") from error

    def build() -> bytes:
        program = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"loop.cu", 0, [], []))
        try:
            (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), [*map(str.encode, flags)])
            if status:
                log = bytearray(_checked(nvrtc.nvrtcGetProgramLogSize(program)))
                nvrtc.nvrtcGetProgramLog(program, log)
                raise CudaError(f"NVRTC failed: {log[:-1].decode(errors='replace')[:500]}")
            binary = bytearray(_checked(nvrtc.nvrtcGetCUBINSize(program)))
            _checked(nvrtc.nvrtcGetCUBIN(program, binary))
            return bytes(binary)
        finally:
            nvrtc.nvrtcDestroyProgram(program)

    return built_once([f"NVRTC {version}", *flags, source], build)


@functools.cache
def _library(name: str) -> Any:
    try:
        return extras.require(f"cuda.bindings.{name}", "cuda")
    except extras.MissingExtraError as error:
        raise CudaError(str(error)) from error


@functools.cache
def _context(index: int) -> object:
    driver = _library("driver")
    return _checked(driver.cuDevicePrimaryCtxRetain(_checked(driver.cuDeviceGet(index))))


def _checked(returned: tuple[Any, ...]) -> Any:
    """Each of the bindings returns a status, and then its result if it has one."""
    status, *results = returned
    if status:
        raise CudaError(f"CUDA reports {status.name}")
    return results[0] if results else None
