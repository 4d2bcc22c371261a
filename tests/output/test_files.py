import pytest

from keras_ttrnn.output import files


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "new folder" / "result.txt"
    with files.replacing(path) as draft:
        draft.write_text("whole")

    def interrupted():
        with files.replacing(path) as draft:
            draft.write_text("ha")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [file.read_text() for file in path.parent.iterdir()] == ["whole"]
