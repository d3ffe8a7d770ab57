"""Threads, worker processes, and input that would never end."""

import io
import pickle
import subprocess
import sys
import zipfile

import jax
import numpy as np
import pytest

import hbjax as hb
from hbjax._runtime import programs
from hbjax._runtime.threads import in_threads
from hbjax.data import spread

TABLE = hb.WaitingTimes.from_survivors([1000, 869, 743, 653])
LATE_THREAD = """
import threading, jax, numpy as np, hbjax as hb
data = hb.WaitingTimes.from_survivors(np.tile([1000, 869, 743, 653], (600, 1)))
fit, model = hb.fit, hb.HarmonicTrials
jax.devices()

def work():
    threading.main_thread().join()
    print(fit(model, data).valid.sum())

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_thread_may_outlive_the_main_one():
    done = subprocess.run([sys.executable, "-c", LATE_THREAD], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("600\n", "")


def test_the_caller_works_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr("threading.Thread.start", refuse)
    assert in_threads(abs, [-1, -2, 3]) == [1, 2, 3]


def test_a_workers_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda x: 1 / x, [1, 2, 0, 4])


@pytest.mark.parametrize(
    "verb", [lambda data: hb.fit(hb.HarmonicTrials, data), lambda data: hb.forecast(data, 5)]
)
def test_float64_data_in_a_float32_process_are_warned_of(verb):
    sent = pickle.dumps(TABLE)
    with jax.enable_x64(False), pytest.warns(UserWarning, match=r"hb\.setup\(\)"):
        verb(pickle.loads(sent))


def test_a_forked_process_is_warned(monkeypatch):
    monkeypatch.setattr(programs, "_first_process", lambda: -1)
    with pytest.warns(RuntimeWarning, match="forked"):
        hb.FirstSuccess(2.0, 1.0).mean()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hb.subscribers(TABLE, 10**9), "periods"),
        (lambda: hb.forecast(spread(TABLE, (10**5,)), np.arange(10**5)), "number of figures"),
        (lambda: hb.posterior(hb.HarmonicTrials, TABLE, nodes=10**5), "nodes"),
        (lambda: hb.posterior(hb.PowerTrials, TABLE, nodes=1000), "nodes"),
        (lambda: hb.backtest(hb.Abundances.from_spectrum([1], [9e8])), "number of species"),
        (lambda: hb.FirstSuccess(2.0, 1.0).sample(jax.random.key(0), 10**10), "number of draws"),
    ],
)
def test_endless_work_is_refused(call, cause):
    with pytest.raises(ValueError, match=f"{cause} is .* above the limit"):
        call()


def test_an_array_that_claims_too_much_is_refused(tmp_path):
    hb.save(TABLE, tmp_path / "sound.hbjax")
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with (
        zipfile.ZipFile(tmp_path / "sound.hbjax") as sound,
        zipfile.ZipFile(tmp_path / "damaged.hbjax", "w") as damaged,
    ):
        for name in sound.namelist():
            damaged.writestr(name, header.getvalue() if name.endswith(".npy") else sound.read(name))
    with pytest.raises(ValueError, match="claims 8,000,000,000,000 bytes, but holds 0"):
        hb.load(tmp_path / "damaged.hbjax")
