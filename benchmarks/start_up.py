"""A fresh process that studies one small table, against one that only starts JAX."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import in_turn

BARE = "import jax, optax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
STUDY = """
import hbjax as hb
{setting}
active = [1000, 869, 743, 653, 593, 551, 517, 491]
fit = hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(active))
print(fit.summary(), fit.confint(), fit.predict(lambda model: model.first_success().sf(12)))
print(hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(active[:-1])))
"""
CASES = {
    "no cache": "import jax; jax.config.update('jax_enable_x64', True)",
    "no cache, float32": "",
    "warm cache": "hb.setup()",
}

with tempfile.TemporaryDirectory() as home:
    # An installed package has its bytecode, and the user's own cache is left alone.
    folders = {"HOME": home, "XDG_CACHE_HOME": home, "PYTHONPYCACHEPREFIX": home}
    settings = os.environ | folders | {"PYTHONDONTWRITEBYTECODE": ""}

    def process(code):
        command = [sys.executable, "-c", code]
        return lambda: subprocess.run(command, check=True, capture_output=True, env=settings).stdout

    for case, setting in CASES.items():
        timing = in_turn(process(STUDY.format(setting=setting)), process(BARE))
        timing.report_share(case, "JAX alone")
