"""What a user's type checker sees."""

import re
from pathlib import Path

import pytest
from mypy import api

PROGRAM = """
import hbjax as hb

class Flat(hb.CustomTrials):
    rate: hb.Unit

    def probability(self, m):
        return self.rate

data = hb.WaitingTimes.from_counts([[5, 3, 1], [4, 2, 2]], censored=[9, 7])
fit = hb.fit(hb.HarmonicTrials, data, fixed={"w2": [1.0, 2.0]})
reveal_type(fit[0].model)
fit.predict(lambda model: model.first_success().sf([1, 2]))
hb.fit(Flat, data, starts=[Flat(0.5), {"rate": 0.1}]).model.after(3).rate
hb.PowerTrials([1.0, 2.0], 1, 0.5).first_success().discounted_mean(0.1)
hb.fitt  # wrong
fit.model.alpha  # wrong
fit.predict(lambda model: model.missed(3).mean())  # wrong
"""


@pytest.mark.slow
def test_results_know_their_model_and_typing_slips_fail(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    (tmp_path / "user.py").write_text(PROGRAM)
    options = ["--config-file=", "--ignore-missing-imports", f"--cache-dir={tmp_path}"]
    report = api.run([*options, str(tmp_path / "user.py")])[0]
    wrong = [i for i, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")]
    assert list(map(int, re.findall(r"user.py:(\d+): error", report))) == wrong, report
    assert re.search(r'Revealed type is ".*HarmonicTrials"', report)
