"""Table 1 of Huillet and Möhle from one batched fit, with its five misprinted rows marked."""

import itertools

import jax
import numpy as np

import hbjax as hb

jax.config.update("jax_enable_x64", True)

MISPRINTS = {
    (1,): "printed as not valid, but any w1 > 0 with w2 = 0 is a maximum",
    (0, 0, 1): "the printed maximum is 2/27",
    (0, 1, 0): "the printed maximum is 2/27",
    (0, 0, 0, 0): "the printed point is (0, t), for (t, 0)",
    (0, 1, 0, 0): "printed as (0, 1/4), 27/256, not valid",
}

sequences = [x for n in range(1, 5) for x in itertools.product([0, 1], repeat=n)]
fit = hb.fit(hb.HarmonicTrials, hb.Sequences.from_outcomes(sequences))

print(f"{'data':6}{'theta1':>10}{'theta2':>10}{'maximum':>10}  status")
rows = zip(sequences, np.asarray(fit.theta), np.exp(fit.loglik), fit.status.tolist(), strict=True)
for x, theta, maximum, status in rows:
    mark = f"* {MISPRINTS[x]}" if x in MISPRINTS else ""
    figures = "".join(f"{value:10.6f}" for value in (*theta, maximum))
    print(f"{''.join(map(str, x)):6}{figures}  {hb.Status(status).name:14}{mark}".rstrip())
