import pytest

from keras_ttrnn.search.report import Report


@pytest.fixture(autouse=True)
def _no_collection(monkeypatch):
    """keras-tuner collects garbage before each trial, which is slow after many other tests."""
    monkeypatch.setattr("gc.collect", lambda: 0)


@pytest.fixture(autouse=True)
def _no_plot(request, monkeypatch):
    """The plot costs more than a toy search, so only a test that asks for `plots` draws it."""
    if "plots" not in request.fixturenames:
        monkeypatch.setattr(Report, "plot", lambda *_: None)


@pytest.fixture
def plots():
    pass
