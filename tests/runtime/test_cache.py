"""The programs that `setup` keeps, and what may happen to their folder."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import shutil, sys, jax, hbjax as hb
sys.modules["platformdirs"] = None  # as without the extras
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
jax.numpy.ones(3) + 1
hb.setup()
law = hb.FirstSuccess(2.0, 1.0)
{meanwhile}
hits.clear()
print(law.mean().dtype, law.mean(), any(hits))
"""
COMPILED = "float64 2.0 False\n"
LOADED = "float64 2.0 True\n"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "hbjax"


@pytest.fixture
def run(tmp_path):
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    settings["XDG_CACHE_HOME"] = str(tmp_path)

    def output_and_warnings(meanwhile="law.support()"):
        command = [sys.executable, "-c", SCRIPT.format(meanwhile=meanwhile)]
        done = subprocess.run(command, env=settings, text=True, capture_output=True, check=True)
        return done.stdout, done.stderr.count("Warning")

    return output_and_warnings


def test_setup_gives_float64_keeps_programs_and_replaces_one_cut_short(run, folder):
    assert [run(), run()] == [(COMPILED, 0), (LOADED, 0)]
    assert folder.stat().st_mode & 0o777 == 0o700
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:20])
    assert [run(), run()] == [(COMPILED, 0), (LOADED, 0)]


def test_a_folder_that_others_can_only_read_is_made_private_and_used(run, folder):
    folder.mkdir()
    folder.chmod(0o755)
    assert run() == (COMPILED, 0)
    assert folder.stat().st_mode & 0o777 == 0o700
    assert list(folder.iterdir())


def test_a_folder_that_others_can_write_to_is_refused_once(run, folder):
    folder.mkdir()
    folder.chmod(0o777)
    assert run() == (COMPILED, 1)
    assert not list(folder.iterdir())


def test_a_folder_that_is_deleted_meanwhile_is_made_again(run, folder):
    assert run(f"law.var(); shutil.rmtree({str(folder)!r}); law.support()") == (COMPILED, 0)
    assert folder.stat().st_mode & 0o777 == 0o700
    assert list(folder.iterdir())
