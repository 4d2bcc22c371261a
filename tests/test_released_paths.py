import importlib

import pytest

# Each module that held a registered class in any release. Keras 2 imports it by that name.
REGISTERED = {
    "layers.convolution": "TTConv1D",
    "layers.dense": "TTDense",
    "layers.embedding": "TTEmbedding",
    "layers.ge2e": "GE2EHead GE2ELoss",
    "layers.gru": "TTGRU TTGRUCell",
    "layers.lstm": "TTLSTM TTLSTMCell",
    "layers.mel": "MelInput",
    "layers.modrelu": "ModReLU",
    "layers.permutation": "PermuteSteps",
    "layers.plumbing": "Elementwise Reduce ReflectionPadding1D Steps Take",
    "layers.simple_rnn": "TTSimpleRNN TTSimpleRNNCell",
    "models.description": "DataDescription",
    "models.subclassed": "Rewired",
    "speaker.model.ge2e": "GE2EHead GE2ELoss",
    "speaker.model.mel": "MelInput",
    "tasks.model.convolution": "CausalBlock",
    "tasks.model.permutation": "PermuteSteps",
    "tasks.model.readings": "FillGaps LastValue Standardise",
    "tasks.model.windows": "FoldRows Swing",
}
DOCUMENTED = {
    "export.c.exporting": "CReport",
    "export.report": "ExportReport Score",
    "layers.cell": "TTCell",
    "layers.sequence": "TTSequenceLayer",
    "search.report": "Report",
    "speaker.hypermodel": "EncoderHyperModel",
    "tasks.comparing": "Comparison",
    "tasks.evaluating": "Evaluation",
    "tasks.finding": "Finding",
    "tasks.hypermodel": "ClassifierHyperModel",
    "tasks.listening": "Listening",
}


@pytest.mark.stack
@pytest.mark.parametrize(("module", "names"), (REGISTERED | DOCUMENTED).items())
def test_modules_that_stored_files_and_released_scripts_name(module, names):
    imported = importlib.import_module(f"keras_ttrnn.{module}")
    for name in names.split():
        assert getattr(imported, name).__name__ == name
