"""On simulated bases with no drift: how often an outlook's limits cover, and it sees things."""

import numpy as np

import hbjax as hb
from hbjax.forecasting import findings_of

ROUNDS = 500
AHEAD = 12
rng = np.random.default_rng(0)
AGES = np.arange(1, 1500)
CHURNS = {
    "falling": 0.45 / (3.5 + AGES),
    "steep": 0.7 / (0.9 + AGES),
    "constant": np.full(len(AGES), 0.03),
}

print(
    "  Coverage of subscribers (the least of 12 dates) and of a new customer's value; false alarms"
)
for name, churn in CHURNS.items():
    for cohorts, size in (12, 200), (36, 10), (36, 5000):
        left = [np.full((ROUNDS, cohorts), size)]
        for chance in churn[: cohorts + AHEAD]:
            left.append(rng.binomial(left[-1], 1 - chance))
        table = np.stack(left, axis=-1)
        rows = np.arange(cohorts)
        triangles = np.where(rows[:, None] + rows < cohorts, table[..., :cohorts], np.nan)
        found = hb.outlook(hb.Cohorts.from_survivors(triangles, start="2020-01"))

        later = np.array([table[:, rows, rows[::-1] + h].sum(axis=1) for h in range(1, AHEAD + 1)])
        value = 1 + np.cumprod((1 - churn) / 1.02).sum()
        answers = (hb.subscribers(found, AHEAD), later), (hb.lifetime_value(found, 1, 0.02), value)
        covered = [
            np.mean((x.lower <= true) & (true <= x.upper), axis=-1).min() for x, true in answers
        ]

        def sees_things(sentences, name=name):
            """The first sentence is about age, and the last says that there is nothing else."""
            return len(sentences) > 2 or (name == "constant" and "with age" in sentences[0])

        alarms = np.mean([sees_things(findings_of(found[i])[0]) for i in range(ROUNDS)])
        figures = f"{covered[0]:.1%}, {covered[1]:.1%}; {alarms:.1%}"
        print(f"  {name}, {cohorts} cohorts of {size:,}: {figures}", flush=True)
