import pytest

from keras_ttrnn.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `keras-ttrnn` in an empty folder, and return its status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        capsys.readouterr()
        try:
            status = main(line.split(" "))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
