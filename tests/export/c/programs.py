"""Compile exported files as a firmware engineer would, and run them."""

import subprocess

import numpy as np
import pytest

STRICT = "-std=c99 -Wall -Wextra -Werror -pedantic -Wshadow -Wconversion -Wvla".split()  # noqa: SIM905
SANITIZED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
TRAPPING = ["-fsanitize=undefined", "-fsanitize-trap=undefined"]  # Clang needs no runtime for it.

_STREAM = """
#include <stdio.h>
#include "m.h"
int main(void)
{
    m_state state;
    FRAME frame[M_INPUTS];
    NUMBER output[M_OUTPUTS];
    m_reset(&state);
    while (fread(frame, sizeof frame, 1, stdin)) {
        m_step(&state, frame);
        m_output(&state, output);
        fwrite(output, sizeof output, 1, stdout);
    }
    return 0;
}
"""
_RUN = """
#include <stdio.h>
#include "m.h"
static FRAME frames[STEPS * M_INPUTS];
static NUMBER output[SIZE];
int main(void)
{
    if (fread(frames, sizeof frames, 1, stdin)) {
        m_run(frames, STEPS, output);
        fwrite(output, sizeof output, 1, stdout);
    }
    return 0;
}
"""


def slow_except(cases, *quick):
    """Return the parameters of a test, of which only a few run without --slow."""
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in cases]


def execute(folder, main, x, *flags, compiler="cc", sources=("m.c",)):
    """Link `main` with the sources, feed it `x`, and return the numbers that it writes."""
    (folder / "main.c").write_text(main)
    number = "int16_t" if "int16_t *output" in (folder / "m.h").read_text() else "float"
    types = f"-DFRAME={'int32_t' if x.dtype == np.int32 else number}", f"-DNUMBER={number}"
    command = [compiler, *STRICT, *flags, *types, "main.c", *sources, "-lm", "-o", "program"]
    built = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return rerun(folder, x, np.float32 if number == "float" else np.int16)


def rerun(folder, x, dtype):
    """Feed `x` to the program that `execute` last linked."""
    done = subprocess.run([folder / "program"], input=x.tobytes(), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return np.frombuffer(done.stdout, dtype)


def stream(folder, x, *flags, **options):
    """Return the output after each step."""
    return execute(folder, _STREAM, x, *flags, **options).reshape(len(x), -1)


def run(folder, x, like, *flags, **options):
    sizes = f"-DSTEPS={len(x)}", f"-DSIZE={like.size}"
    return execute(folder, _RUN, x, *sizes, *flags, **options).reshape(like.shape)
