"""The command on a million subscriptions with dates, against pandas reading and parsing them."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import in_turn, median_seconds, with_range

SIZE = 10**6
UNTIL = "2025-12-31"
FORMS = {"ISO days": "%Y-%m-%d", "month first": "%m/%d/%Y", "timestamps": "%Y-%m-%d %H:%M:%S"}


def command(path):
    flags = "fit", "times", path, "--until", UNTIL, "--format", "csv"
    subprocess.run([sys.executable, "-m", "hbjax", *flags], check=True, capture_output=True)


rng = np.random.default_rng(0)
start = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 1000 * 86400, SIZE), "s")
months = rng.geometric(rng.beta(0.7, 3.8, SIZE).clip(1e-3)).clip(max=99) - rng.random(SIZE)
end = start + pd.to_timedelta((months * 30 * 86400).round(), "s")
log = pd.DataFrame({"id": np.arange(SIZE), "start": start, "end": end.where(end <= UNTIL)})

with tempfile.TemporaryDirectory() as folder:
    big = Path(folder, "big.csv")
    small = Path(folder, "small.csv")
    for name, form in FORMS.items():
        log.to_csv(big, index=False, date_format=form)
        log[:100].to_csv(small, index=False, date_format=form)
        timing = in_turn(lambda: command(big), lambda: command(small), rounds=5)
        whole = np.median(timing.own)
        start_up = np.median(timing.peer)
        dated = {"parse_dates": ["start", "end"], "date_format": form}
        peer = median_seconds(lambda dated=dated: pd.read_csv(big, **dated), 3)
        ratios = (timing.own - timing.peer) / peer
        print(
            f"  {name}: the command {whole:.1f} s, of which start-up {start_up:.1f} s; pandas "
            f"{peer:.2f} s; {with_range(ratios)} times as long, plus start-up"
        )
