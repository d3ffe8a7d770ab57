"""100,000 life tables, from NumPy to standard errors, against an earlier commit of hbjax."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import in_turn

COMMIT = os.environ.get("AGAINST", "90a63c9")
# It fits its tables once for each line that it reads.
WORKER = """
import sys, jax
from benchmarks import fits, samples
active = samples.life_tables(100_000)
for _ in sys.stdin:
    jax.block_until_ready(fits.PAIRS["harmonic, survivors"].fit(active))
    print(flush=True)
"""


def worker_in(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, bufsize=0, **pipes)


def one_fit(worker):
    worker.stdin.write(b"\n")
    if not worker.stdout.readline():
        sys.exit("a worker failed")


archive = subprocess.run(["git", "archive", COMMIT], capture_output=True)
if archive.returncode:
    print(f"  this needs a clone that has commit {COMMIT}")
    sys.exit()
with tempfile.TemporaryDirectory() as folder:
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    with worker_in(".") as ours, worker_in(folder) as earlier:
        timing = in_turn(lambda: one_fit(ours), lambda: one_fit(earlier), rounds=31)
timing.report("100,000 life tables", f"commit {COMMIT}")
