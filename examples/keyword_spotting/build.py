"""From a folder that holds a folder of WAV files for each word, to firmware for a Cortex-M4.

python build.py WORDS [--out DIR] [flags of `keras-ttrnn search`]
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import cortex_m4
import keras
import numpy as np

import keras_ttrnn as tt
from keras_ttrnn import speaker


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("words", type=Path, help="a folder of WAV files for each word")
    parser.add_argument("--out", type=Path, default=Path("kws"), help="(kws)")
    options, flags = parser.parse_known_args()
    if not cortex_m4.has_tools():
        parser.error(f"This needs Arm's gcc and QEMU. On Debian or Ubuntu: {cortex_m4.INSTALL}")

    search = [sys.executable, "-m", "keras_ttrnn", "search", options.words, "--out", options.out]
    search += ["--cell", "gru", "--max-params", "3000", *flags, "--json"]
    done = subprocess.run(search, stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(done.returncode)
    found = json.loads(done.stdout)
    print(f"Test accuracy: {found['test_score']:.1%}. Outputs, in order: {found['classes']}")

    model = keras.models.load_model(options.out / "best.keras", compile=False)
    print(f"The model alone, {cortex_m4.describe(model)}")
    report = tt.export_c(model, options.out / "kws", quantize="int8", audio=True)
    firmware = options.out / "kws.elf"
    cortex_m4.link(firmware, "spot.c", report.source)
    print(f"{firmware}, with the front end: {cortex_m4.sizes(firmware)[0]:,} bytes of flash")

    for word in found["classes"]:
        for path in sorted((options.words / word).rglob("*.[wW][aA][vV]"))[:1]:
            samples = np.clip(np.rint(speaker.load_audio(path) * 32768), -32768, 32767)
            written = cortex_m4.emulate(firmware, samples.astype(np.int16))
            heard = found["classes"][np.frombuffer(written, np.float32).argmax()]
            print(f"In QEMU, {str(path)!r} is heard as {heard!r}")


if __name__ == "__main__":
    main()
