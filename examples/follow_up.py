"""More subjects, or a longer follow-up? The best use of a fixed budget, found by gradient.

python examples/follow_up.py [PICTURE]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import hbjax as hb

hb.setup()

GUESS = hb.HarmonicTrials(0.7, 3.8)
BUDGET = 50_000
RECRUITING = 10  # the cost of one subject
EACH_PERIOD = 1  # and of each period that it is followed
SLOPES = jnp.stack(jax.tree.leaves(jax.grad(lambda m: m.first_success().sf(60))(GUESS)))


def subjects(periods):
    return BUDGET / (RECRUITING + EACH_PERIOD * periods)


def standard_error(periods):
    """Of the share that stays for 60 periods, by the delta method."""
    design = hb.Design(subjects=subjects(periods), periods=periods)
    return jnp.sqrt(SLOPES @ jnp.linalg.solve(hb.fisher_information(GUESS, design), SLOPES))


slope = jax.jit(jax.grad(lambda x: jnp.log(standard_error(jnp.exp(x)))))
optimizer = optax.sgd(1.0)
path = [jnp.log(3.0)]
state = optimizer.init(path[0])
for _ in range(40):
    step, state = optimizer.update(slope(path[-1]), state)
    path.append(optax.apply_updates(path[-1], step))
path = np.exp(path)

best = round(path[-1])
grid = np.arange(3.0, 61)
errors = np.array([standard_error(periods) for periods in grid])
print(f"by gradient: {best} periods for {subjects(best):,.0f} subjects")
print(f"by trying each: {grid[errors.argmin()]:.0f} periods")
print(f"standard error: {errors.min():.2%}; with 6 periods, {standard_error(6):.2%}")

ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")[1]
ax.plot(grid, 100 * errors, label="designs that spend the budget")
ax.plot(path, [100 * standard_error(x) for x in path], "o", ms=4, label="steps of the optimizer")
ax.set(xlabel="periods of follow-up", ylabel="standard error, in points", ylim=(0, None))
ax.legend(frameon=False)
pyplot.savefig(sys.argv[1] if len(sys.argv) > 1 else "follow_up.png", dpi=100)
