"""Fresh processes that study one small table, against one that only starts JAX."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import in_turn

BARE = "import jax, optax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
FLOAT64 = "import jax; jax.config.update('jax_enable_x64', True)"
FIT = """
import hbjax as hb
{setting}
active = [1000, 869, 743, 653, 593, 551, 517, 491]
data = hb.WaitingTimes.from_survivors(active)
fit = hb.fit(hb.HarmonicTrials, data)
"""
STUDY = f"""{FIT}
print(fit.summary(), fit.confint(), fit.predict(lambda model: model.first_success().sf(12)))
print(hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(active[:-1])))
"""
TOUR = f"""{FIT}
print(fit, hb.forecast(data, 12), hb.forecast(data, range(1, 25)))
print(hb.lifetime_value(data, 20, 0.01), hb.base_value(data, 20, 0.01), hb.subscribers(data, 12))
print(hb.backtest(data), hb.fisher_information(fit.model, data))
print(fit.model.first_success().ppf(0.5), fit.model.count(100).pmf(range(10)))
genes = hb.datasets.gene_discovery()
print(hb.fit(hb.SpeciesSampling, genes), hb.forecast(genes, 1000))
"""
SIMULATE = "-m hbjax simulate survivors --periods 7 -o cohorts.csv"
FORECAST = (
    "-m hbjax forecast survivors cohorts.csv --horizon 12 --price 20 --discount 0.01 "
    "--plot cohorts.png"
)
# The arguments of each process, and whether it finds the programs of the one before.
CASES = {
    "one curve's forecast, no cache": (FORECAST.split(), False),
    "one curve's forecast, again": (FORECAST.split(), True),
    "a tour of the verbs, no cache": (["-c", TOUR.format(setting=FLOAT64)], False),
    "a fit and its limits, no cache": (["-c", STUDY.format(setting=FLOAT64)], False),
    "the same in float32": (["-c", STUDY.format(setting="")], False),
    "the same, warm cache": (["-c", STUDY.format(setting="hb.setup()")], True),
}

with tempfile.TemporaryDirectory() as home:
    # An installed package has its bytecode, and the user's own cache is left alone.
    folders = {"HOME": home, "XDG_CACHE_HOME": home, "PYTHONPYCACHEPREFIX": home}
    settings = os.environ | folders | {"PYTHONDONTWRITEBYTECODE": ""}

    def process(arguments, cached=True):
        def run():
            if not cached:
                for folder in ("hbjax", "Library/Caches/hbjax"):
                    shutil.rmtree(Path(home) / folder, ignore_errors=True)
            command = [sys.executable, *arguments]
            subprocess.run(command, check=True, capture_output=True, env=settings, cwd=home)

        return run

    process(SIMULATE.split())()
    for case, (arguments, cached) in CASES.items():
        timing = in_turn(process(arguments, cached), process(["-c", BARE]))
        timing.report_share(case, "JAX alone")
