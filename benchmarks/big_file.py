"""The command on 10 million rows in 10,000 groups, against pandas reading the same file."""

import resource
import tempfile
from pathlib import Path

from benchmarks.timing import median_seconds, pandas_seconds, peak_gib, python

WRITE = """
import sys, numpy as np, pyarrow as pa, pyarrow.csv
rng, size = np.random.default_rng(0), 10**7
times = rng.geometric(rng.beta(1.2, 3, size).clip(1e-9))
groups = pa.array([f"g{i}" for i in range(10_000)]).take(rng.integers(0, 10_000, size))
table = pa.table({"group": groups, "time": np.minimum(times, 60), "censored": (times > 60) * 1})
for path, rows in zip(sys.argv[1:], (table, table[:100].drop_columns("group"))):
    pa.csv.write_csv(rows, path, pa.csv.WriteOptions(quoting_style="none"))
"""


with tempfile.TemporaryDirectory() as folder:
    big = Path(folder, "big.csv")
    small = Path(folder, "small.csv")
    python("-c", WRITE, big, small)
    whole, start_up = (
        median_seconds(lambda f=f: python("-m", "hbjax", "fit", "times", f, "--format", "csv"), 3)
        for f in (big, small)
    )
    memory = peak_gib(resource.RUSAGE_CHILDREN)
    reading = sorted(pandas_seconds(big) for _ in range(3))[1]
print(
    f"  the command: {whole:.1f} s, of which start-up {start_up:.1f} s; pandas reads the file "
    f"in {reading:.1f} s; "
    f"{(whole - start_up) / reading:.1f} times as long, plus start-up; peak memory {memory:.2f} GiB"
)
