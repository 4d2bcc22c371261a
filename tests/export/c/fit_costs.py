"""Fit `keras_ttrnn/targets/c/devices.json` to what the cross compilers and QEMU give.

    python -m tests.export.c.fit_costs

Run it after any change to the C that is written. `test_devices.py` holds other models to it.
"""

import itertools
import json
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

import keras_ttrnn as tt
from keras_ttrnn import speaker
from keras_ttrnn.data.audio.mel import analysis_from
from keras_ttrnn.export.examples import speech_settings
from keras_ttrnn.targets.c import devices
from tests.export import models
from tests.export.c import chips
from tests.export.models import L, inputs_for, sequential, with_weights
from tests.tasks import samples

_FRONT_ENDS = [
    {},
    {"range": (0, 4000)},
    {"rate": 8000, "bands": 20},
    {"window": 50, "bands": 64},
    {"rate": 4000, "bands": 8},
]


def cases(rng, folder):
    """Yield models, their inputs and any front end."""
    layers = itertools.product((L.LSTM, L.GRU, L.SimpleRNN), ((3, 8), (40, 24), (13, 64)))
    plain = [
        sequential((None, n), kind(units), L.Dense(4, "softmax")) for kind, (n, units) in layers
    ]
    for kind, units, sizes in [
        (tt.TTGRU, 48, {"rank": 4}),
        (tt.TTGRU, 32, {"rank": 8, "factoring": "low_rank"}),
        (tt.TTLSTM, 100, {"rank": 2}),
        (tt.TTLSTM, 64, {"rank": 3, "cores": 3}),
        (tt.TTLSTM, 36, {"rank": 2, "layout": "per_gate"}),
        (tt.TTSimpleRNN, 60, {"rank": 6}),
    ]:
        plain.append(sequential((None, 30), kind(units, **sizes), tt.TTDense(10)))
    for model in (*plain, *(build() for build in models.MODELS if build is not models.vectors)):
        yield with_weights(model, rng), inputs_for(model, rng, 24, 16), None
    for kind, sizes in itertools.product(
        samples.KINDS, ({"units": 20}, {"kind": "tt", "units": 36})
    ):
        data = samples.of_kind(kind, rng, folder)
        x = data.train.x[np.arange(16)]
        yield samples.described(data, rng, **sizes), x, None
    for settings in _FRONT_ENDS:
        audio = analysis_from(settings)
        data = samples.sounds(rng, settings)
        for convolves in (False, True):
            model = samples.described(data, rng, units=24, convolves=convolves)
            yield model, data.train.x[:16], audio if convolves else None
    encoder = speaker.load_encoder("v2")
    for audio in (None, speech_settings(encoder)):
        yield encoder, rng.normal(-12, 2, (8, 160, 40)).astype("float32"), audio


def fitted(rows):
    """Return prices that make each relative error small."""
    kinds = sorted({kind for counts, _, _ in rows for kind in counts})
    matrix = np.array(
        [[counts.get(kind, 0) / whole for kind in kinds] for counts, _, whole in rows]
    )
    target = np.array([unknown / whole for _, unknown, whole in rows])
    prices = nnls(matrix, target, maxiter=10_000)[0]
    errors = matrix @ prices - target
    print(f"{len(rows)} cases, errors from {errors.min():.1%} to {errors.max():.1%}", flush=True)
    return {kind: float(f"{price:.3g}") for kind, price in zip(kinds, prices, strict=True) if price}


def main():
    rng, rows = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as name:
        for number, (model, x, audio) in enumerate(cases(rng, folder := Path(name))):
            for arithmetic in ("integers", "floats"):
                written = chips.write(model, x, folder, arithmetic == "integers", audio, number % 2)
                counts = devices.counted(written)
                known = written.library.constant_bytes, written.array_bytes
                for device in chips.devices_for(written):
                    cost = chips.measure(device, written, folder, x[0], audio)
                    wholes = (
                        cost.flash_bytes,
                        cost.ram_bytes,
                        cost.instructions,
                        cost.front_end_instructions,
                    )
                    for what, whole, part in zip(counts, wholes, (*known, 0, 0), strict=True):
                        # In soft floats, the speaker encoder overflows the board's timer.
                        is_timed = counts[what].get("term", 0) * len(x[0]) < 1e6
                        if counts[what] and (is_timed or device != "cortex-m0plus"):
                            own = rows.setdefault((device, arithmetic, what), [])
                            own.append((counts[what], whole - part, whole))
    prices = {}
    for (device, arithmetic, what), own in rows.items():
        print(device, arithmetic, what, end=": ")
        prices.setdefault(device, {}).setdefault(arithmetic, {})[what] = fitted(own)
    Path(devices.__file__).with_suffix(".json").write_text(json.dumps(prices, indent=1) + "\n")


if __name__ == "__main__":
    main()
