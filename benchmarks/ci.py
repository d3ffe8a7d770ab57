"""`.ci/run` on a fresh clone: with no cache, and then with the cache that it left."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

with tempfile.TemporaryDirectory() as folder:
    settings = os.environ | {"HBJAX_TEST_CACHE": str(Path(folder) / "cache")}
    for case in ("no cache", "again"):
        clone = Path(folder) / case.replace(" ", "-")
        subprocess.run(["git", "clone", "-q", ".", clone], check=True)
        start = time.perf_counter()
        subprocess.run([clone / ".ci" / "run"], check=True, env=settings)
        print(f"  .ci/run, {case}: {(time.perf_counter() - start) / 60:.1f} minutes", flush=True)
