"""A fresh process that fits one small table, against one that only starts JAX."""

import subprocess
import sys

from benchmarks.common import timed

BARE = "import jax, optax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
FIT = """
import jax, hbjax as hb
jax.config.update("jax_enable_x64", True)
data = hb.WaitingTimes.from_survivors([1000, 869, 743, 653, 593, 551, 517, 491])
hb.fit(hb.HarmonicTrials, data).summary()
"""

bare, fit = (
    timed(lambda code=code: subprocess.run([sys.executable, "-c", code], check=True))[2]
    for code in (BARE, FIT)
)
print(
    f"  import, compile, fit and summarise: {fit:.2f} s; import and a trivial jit {bare:.2f} "
    f"s; {fit / bare:.1f} times as long"
)
