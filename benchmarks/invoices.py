"""The command on 10 million invoices or payments, against pandas reading the same file."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import pandas_seconds, python, with_range

# Monthly subscriptions, in the order of their dates, as a billing system lists them.
WRITE = """
import sys, numpy as np, pyarrow as pa, pyarrow.compute as pc, pyarrow.csv
rng, size, last = np.random.default_rng(0), 10**7, np.datetime64("2025-12")
joined = last - rng.integers(0, 36, size // 6)
paid = rng.geometric(rng.beta(0.7, 3.8, len(joined)).clip(1e-9))
paid = np.minimum(paid, (last - joined).astype(int) + 1)
customer = np.repeat(np.arange(len(joined)), paid)[:size]
month = joined[customer] + np.arange(size) - (np.cumsum(paid) - paid)[customer]
day = lambda months: months.astype("datetime64[D]") + customer % 28
order = np.argsort(day(month), kind="stable")
named = lambda prefix, n: pc.binary_join_element_wise(prefix, pa.array(n).cast("string"), "")
columns = {"customer_id": customer[order], "date": day(month)[order], "amount": np.full(size, 20)}
if sys.argv[1] == "invoices":
    columns = {
        "invoice_id": named("in_", np.arange(size)),
        "customer_id": named("cus_", customer[order]),
        "period_start": day(month)[order],
        "period_end": day(month + 1)[order],
        "amount": columns["amount"],
    }
table = pa.table(columns)
for path, rows in zip(sys.argv[2:], (table, table.filter(customer[order] < 20))):
    pa.csv.write_csv(rows, path, pa.csv.WriteOptions(quoting_style="none"))
"""


def command(path):
    """Its seconds, and its peak memory in GiB."""
    flags = "fit", "times", path, "--id", "customer_id", "--until", "2025-12-31", "--format", "csv"
    began = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    _, status, usage = os.wait4(
        subprocess.Popen([sys.executable, "-m", "hbjax", *flags], **quiet).pid, 0
    )
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


for kind in ("invoices", "payments"):
    with tempfile.TemporaryDirectory() as folder:
        big = Path(folder, "big.csv")
        small = Path(folder, "small.csv")
        python("-c", WRITE, kind, big, small)
        command(big), command(small)  # so that the programs are in the cache
        rounds = [(*command(big), command(small)[0], pandas_seconds(big)) for _ in range(5)]
    whole, memory, start_up, peer = np.transpose(rounds)
    print(
        f"  {kind}: the command {np.median(whole):.1f} s, of which start-up "
        f"{np.median(start_up):.1f} s; pandas {np.median(peer):.1f} s; "
        f"{with_range((whole - start_up) / peer)} times as long, plus start-up; peak memory "
        f"{memory.max():.2f} GiB"
    )
