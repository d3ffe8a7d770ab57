"""Models as a user writes them."""

import jax
import jax.numpy as jnp

import hbjax as hb


class ByHazard(hb.CustomTrials):
    """The harmonic model."""

    w1: hb.Positive
    w2: hb.Positive

    def probability(self, m):
        return self.w1 / (self.w1 + self.w2 + m - 1)


class BySurvival(hb.CustomTrials):
    """The same, and with the annotations as text."""

    w1: "hb.Positive"
    w2: "hb.Positive"

    def log_survival(self, k):
        return hb.special.log_rising_ratio(self.w2, self.w1, k)


class Spiked(hb.CustomTrials):
    w1: hb.Positive
    w2: hb.Positive
    spike: hb.Positive

    def probability(self, m):
        odds = self.w1 / (self.w2 + m - 1) * jnp.where(m % 12 == 0, self.spike, 1)
        return odds / (1 + odds)


class Cured(hb.CustomTrials):
    """A share `w` never succeeds, and the others at the rate `alpha`: names that hbjax has too."""

    w: hb.Unit
    alpha: hb.Unit

    def log_survival(self, k):
        return jnp.logaddexp(jnp.log(self.w), jnp.log1p(-self.w) + k * jnp.log1p(-self.alpha))


class Logistic(hb.CustomTrials):
    level: hb.Real
    slope: hb.Real

    def probability(self, m):
        return 1 / (1 + jnp.exp(-self.level - self.slope * m))


class Linear(hb.CustomTrials):
    """No probability past trial 1 / step."""

    step: hb.Positive

    def probability(self, m):
        return self.step * m


class Reinforced(hb.CustomTrials):
    """The chain of the paper's section 8, which is `SpeciesSampling`."""

    w1: hb.Positive
    w2: hb.Positive
    alpha: hb.Unit

    def probability(self, m, k):
        return (self.w1 + self.alpha * k) / (self.w1 + self.w2 + m - 1)


class Learning(hb.CustomTrials):
    """A chain whose log-odds rise with each success, and drift with each failure."""

    level: hb.Real
    gain: hb.Real
    drift: hb.Real

    def probability(self, m, k):
        return jax.nn.sigmoid(self.level + self.gain * k + self.drift * (m - 1 - k))


class Debugging(hb.CustomTrials):
    """A chain that ends with its fourth success, and has no probability past that."""

    rate: hb.Unit

    def probability(self, m, k):
        return self.rate * (4 - k) / 4


class Steps(hb.CustomTrials):
    """One rate for the trials 1 to 4, one for 5 to 8, and one from then on."""

    rates: hb.Unit[3]

    def probability(self, m):
        return self.rates[jnp.minimum((m - 1) // 4, 2).astype(int)]
