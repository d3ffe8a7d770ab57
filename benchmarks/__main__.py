"""`python -m benchmarks [NAME ...]`: each benchmark in a fresh process."""

import os
import subprocess
import sys
from importlib.metadata import version

NAMES = [
    *("start_up", "programs", "fits", "release", "life_tables", "samplers", "laws", "regression"),
    *("forecast", "outlook", "calibration", "steady", "sums", "posterior", "scale", "big_file"),
    *("dates", "invoices", "study", "diversity", "records", "real"),
]
ON_REQUEST = ["ci"]  # it takes longer than all the others

print(
    ", ".join(f"{name} {version(name)}" for name in ("jax", "optax", "numpy", "scipy")), flush=True
)
for name in sys.argv[1:] or NAMES:
    if name not in NAMES + ON_REQUEST:
        sys.exit(f"there is no benchmark {name!r}; they are {', '.join(NAMES + ON_REQUEST)}")
    print(f"\n{name}", flush=True)
    # On tiny problems, BLAS threads only slow the SciPy loops down.
    has_a_loop_as_peer = name in ("fits", "life_tables", "study", "diversity")
    threads = {"OPENBLAS_NUM_THREADS": "1"} if has_a_loop_as_peer else {}
    subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}"], check=True, env=os.environ | threads
    )
