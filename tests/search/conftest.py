import pytest


@pytest.fixture(autouse=True)
def _no_collection(monkeypatch):
    """keras-tuner collects garbage before each trial, which is slow after many other tests."""
    monkeypatch.setattr("gc.collect", lambda: 0)
