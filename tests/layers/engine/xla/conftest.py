import pytest


@pytest.fixture(autouse=True)
def _on_the_einsum_path(set_engine):
    set_engine("tensorflow")
