"""A Hessian that was derived by hand, checked by autodiff over a grid of parameters and data.

python examples/own_hessian.py [PICTURE]
"""

import sys

import jax
import numpy as np
from matplotlib import pyplot

import hbjax as hb

hb.setup()


class Reinforced(hb.CustomTrials):
    w1: hb.Positive
    w2: hb.Positive
    alpha: hb.Unit

    def probability(self, m, k):
        return (self.w1 + self.alpha * k) / (self.w1 + self.w2 + m - 1)


def by_hand(w1, w2, alpha, x, sign=-1):
    """Each trial adds log(top) - log(total). Both are linear, with the gradients u and v."""
    m = np.arange(1, len(x) + 1)
    k = np.cumsum(x) - x
    top = np.where(x == 1, w1 + alpha * k, w2 + m - 1 - alpha * k)
    u = np.stack([x, 1 - x, np.where(x == 1, k, sign * k)]) / top
    v = np.array([[1], [1], [0]]) / (w1 + w2 + m - 1)
    return v @ v.T - u @ u.T


def with_a_slip(w1, w2, alpha, x):
    return by_hand(w1, w2, alpha, x, sign=1)


# The axes are w1, alpha, w2 and the sequence.
w1, alpha, w2, _ = np.ix_(
    np.geomspace(0.1, 100, 16), np.linspace(0.05, 0.95, 10), [0.5, 5, 50], [0]
)
outcomes = np.asarray(Reinforced(2, 1, 0.5).sample(jax.random.key(0), 100, (20,)))
autodiff = -hb.observed_information(Reinforced(w1, w2, alpha), hb.Sequences.from_outcomes(outcomes))

figure, axes = pyplot.subplots(1, 2, figsize=(7.5, 3.2), sharey=True, layout="constrained")
for ax, formula in zip(axes, [by_hand, with_a_slip], strict=True):
    claimed = np.vectorize(formula, signature="(),(),(),(n)->(3,3)")(w1, w2, alpha, outcomes)
    errors = np.abs(claimed - autodiff).max(axis=(-2, -1)) / np.abs(autodiff).max(axis=(-2, -1))
    print(f"{formula.__name__}: at {errors.size:,} points, off by at most {errors.max():.0e}")
    worst = errors.max(axis=(2, 3)).T
    mesh = ax.pcolormesh(range(16), alpha.ravel(), worst, norm="log", vmin=1e-16, vmax=1)
    ax.set_xticks([0, 5, 10, 15], [0.1, 1, 10, 100])
    ax.set(title=formula.__name__, xlabel="w1")
axes[0].set_ylabel("alpha")
figure.colorbar(mesh, label="largest relative error")
pyplot.savefig(sys.argv[1] if len(sys.argv) > 1 else "own_hessian.png", dpi=100)
