"""The two models of a user's own that `fits` times."""

import jax.numpy as jnp

import hbjax as hb


class Spiked(hb.CustomTrials):
    """Harmonic odds, with a spike at every twelfth trial."""

    w1: hb.Positive
    w2: hb.Positive
    spike: hb.Positive

    def probability(self, m):
        renewal = jnp.where(m % 12 == 0, self.spike, 1)
        odds = self.w1 / (self.w2 + m - 1) * renewal
        return odds / (1 + odds)


class Reinforced(hb.CustomTrials):
    """The chain of the paper's section 8."""

    w1: hb.Positive
    w2: hb.Positive
    alpha: hb.Unit

    def probability(self, m, k):
        return (self.w1 + self.alpha * k) / (self.w1 + self.w2 + m - 1)
