import importlib

import pytest


@pytest.mark.stack
@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("layers.ge2e", "GE2EHead"),
        ("layers.mel", "MelInput"),
        ("speaker.model.ge2e", "GE2EHead"),
        ("speaker.model.mel", "MelInput"),
        ("layers.permutation", "PermuteSteps"),
        ("tasks.hypermodel", "ClassifierHyperModel"),
        ("speaker.hypermodel", "EncoderHyperModel"),
    ],
)
def test_modules_that_stored_files_and_released_scripts_name(module, name):
    assert getattr(importlib.import_module(f"keras_ttrnn.{module}"), name).__name__ == name
