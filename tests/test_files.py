import os
import subprocess
import sys

import pytest

from keras_ttrnn import files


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


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(mode, tmp_path):
    (path := tmp_path / "result.json").touch()
    path.chmod(mode)
    if os.getuid() == 0:
        os.chown(path, 1234, 5678)
    before = path.stat()
    files.write_json(path, [1])
    after = path.stat()
    assert path.read_text() == "[1]"
    assert (after.st_mode & 0o777, after.st_uid, after.st_gid) == (mode, *before[4:6])


WRITER = """
import pathlib, runpy, sys
with runpy.run_path(sys.argv[1])["replacing"](pathlib.Path(sys.argv[2])) as draft:
    draft.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


def test_a_draft_is_removed_once_its_writer_is_dead(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_SECONDS_TO_LOCK", -1)
    (own := tmp_path / ".draft-chapter1").mkdir()
    (own / "notes.txt").write_text("a user's")
    command = [sys.executable, "-c", WRITER, files.__file__, tmp_path / "result"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        files.prepare_folder(tmp_path)
        assert [draft.read_text() for draft in tmp_path.glob(".draft-*/result")] == ["half"]
        writer.kill()
    files.prepare_folder(tmp_path)
    assert sorted(tmp_path.rglob("*")) == [own, own / "notes.txt"]
