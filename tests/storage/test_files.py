"""What was at the path stays what it was: a pipe, a link, its owner's."""

import os
import stat
import subprocess
import sys
import threading

import pytest

import hbjax as hb

MODEL = hb.HarmonicTrials(0.7, 3.8)
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these are POSIX's kinds of file")


def test_a_pipe_is_written_through(tmp_path):
    pipe = tmp_path / "pipe"
    copy = tmp_path / "copy"
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: copy.write_bytes(pipe.read_bytes()), daemon=True)
    reader.start()
    hb.save(MODEL, pipe)
    reader.join()
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert hb.load(copy).w2 == 3.8


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_both_names_of_a_file_get_the_new_content(link, tmp_path):
    first = tmp_path / "first"
    second = tmp_path / "second"
    first.write_text("old")
    link(first, second)
    hb.save(MODEL, second)
    assert (first.samefile(second), hb.load(first).w2) == (True, 3.8)
    assert sorted(tmp_path.iterdir()) == [first, second]


def test_the_owner_and_the_permissions_stay(tmp_path):
    path = tmp_path / "thing"
    path.write_text("old")
    path.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    about = lambda: (path.stat().st_uid, path.stat().st_gid, path.stat().st_mode)
    before = about()
    hb.save(MODEL, path)
    assert (about(), hb.load(path).w2) == (before, 3.8)


def test_the_draft_of_a_killed_save_is_removed_and_that_of_a_running_one_is_not(tmp_path):
    code = (
        "import pathlib, sys; from hbjax.storage._files import replacing\n"
        "with replacing(pathlib.Path(sys.argv[1])) as stream:\n"
        "    stream.write(b'half'); stream.flush(); print(flush=True); input()"
    )
    command = [sys.executable, "-c", code, str(tmp_path / "other")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        hb.save(MODEL, tmp_path / "thing")
        assert len(list(tmp_path.iterdir())) == 2
        process.kill()
    hb.save(MODEL, tmp_path / "thing")
    assert list(tmp_path.iterdir()) == [tmp_path / "thing"]
