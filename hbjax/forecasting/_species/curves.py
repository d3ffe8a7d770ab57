"""How new species come with more draws or more units, if the rare ones follow a power law.

Both curves have two parameters. The exponent alpha says how many species are very rare. It is
negative if the species are finite. The scale x says where the common species take over.
The *effort* is what a sample is made of: draws of single individuals, or units such as plots.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._numerics.elementary import epsilon, exprel
from hbjax._numerics.gamma import log_rising_quotient, log_rising_ratio


class Usual(NamedTuple):
    """A normal prior, as real samples suggest it."""

    centre: float
    spread: float
    inflation: float = 1.0  # the limits allow for samples that are spread so many times as widely


class MoreDraws(NamedTuple):
    """In a large sample of n draws, C Gamma(j - alpha) x**j / j! species are seen j times.

    That is `SpeciesSampling` with w1 = f_1 / x and w = n / x, in which w2 takes up the common
    species.
    """

    size: Array

    @property
    def usual_log_x(self) -> Usual:
        """The prior of log x."""
        return Usual(centre=-0.5, spread=0.3)

    @property
    def highest_rare(self) -> Array | float:
        """A species of a higher frequency says nothing of the rare ones."""
        return np.inf

    def damping(self, j: Array, x: Array) -> Array | float:
        """The factor by which f_(j+1) / f_j differs from (j - alpha) x / (j + 1)."""
        return 1.0

    def new_species(self, alpha: Array, x: Array, more: Array) -> Array:
        """For each singleton: ((1 + t x)**alpha - 1) / (alpha x), where t = more / n."""
        growth = jnp.log1p(more / self.size * x)
        # As the species run out, this form alone stays level to the last digit.
        ending = alpha * growth < -1
        levelling = jnp.expm1(alpha * growth) / jnp.where(ending, alpha, 1.0)
        return jnp.where(ending, levelling, growth * exprel(alpha * growth)) / x

    def novelty(self, alpha: Array, x: Array, more: Array) -> Array:
        """For each singleton, n times the new species of the draw after `more` further ones."""
        return jnp.exp((alpha - 1) * jnp.log1p(more / self.size * x))


class MoreUnits(NamedTuple):
    """In each of T units a species is present with its own chance p.

    If the chances have the density p**(-alpha - 1) (1 - p)**(b - 1), each species waits for its
    first unit as the paper's first success does. So the new species of the further unit m + 1 are
    proportional to P(K > m) of `FirstSuccess(1 - alpha, w)`, where w = T + b. With x = T / (w - 1),
    many units give the curve of `MoreDraws`.
    """

    size: Array

    @property
    def usual_log_x(self) -> Usual:
        """It is less certain than for draws, since x depends on how many units there are."""
        return Usual(centre=-1.0, spread=0.3, inflation=2.0)

    @property
    def highest_rare(self) -> Array | float:
        """Past half of the units, the species that are everywhere make the spectrum rise again."""
        return jnp.maximum(jnp.ceil(self.size / 2), 2)

    def damping(self, j: Array, x: Array) -> Array | float:
        """(T - j) / (T - j x), kept positive where j is past the units."""
        return jnp.maximum(self.size - j, 0.5) / jnp.maximum(self.size - j * x, 0.5 * x)

    def new_species(self, alpha: Array, x: Array, more: Array) -> Array:
        """For each singleton, the sum of `novelty` / T over m further units.

        It telescopes to ([w]_m / [w - alpha]_m - 1) / (alpha x), in rising factorials.
        """
        # That is 0 / 0 at alpha = 0, so alpha is kept just off it.
        least = epsilon(alpha) ** 0.5
        alpha += lax.stop_gradient(jnp.where(jnp.abs(alpha) < least, least - alpha, 0))
        w = self.size / x + 1
        growth = log_rising_quotient(w, w - alpha, alpha, more)
        return jnp.expm1(growth) / (alpha * x)

    def novelty(self, alpha: Array, x: Array, more: Array) -> Array:
        """For each singleton, T times the new species of the unit after `more` further ones."""
        w = self.size / x + 1
        still_waiting = jnp.exp(log_rising_ratio(w, 1 - alpha, more))
        return (w - 1) / (w - alpha) * still_waiting


Effort: TypeAlias = MoreDraws | MoreUnits


def share_if_species_end(alpha: Array, x: Array, t: Array) -> Array:
    """The least share of a curve's new species that a community of the same f_1 to f_4 brings.

    A sample cannot tell a power law from a community that ends just past what it shows. After t
    times as many draws, each singleton of the rate r has brought (1 - exp(-t r)) / r new species.
    The curve takes r as gamma with the shape s = 1 - alpha and the scale x. Of all laws with its
    first three moments, Gauss's rule of two rates gives the least.
    """
    root = jnp.sqrt(2 - alpha)
    signs = jnp.array([-1, 1], alpha.dtype)
    rates = x * root * (root + signs)
    weights = (1 - signs / root) / 2
    t_above_0 = jnp.maximum(t, epsilon(t))
    rates = jnp.maximum(rates, epsilon(t) * x)
    if_ending = jnp.sum(weights * -jnp.expm1(-t_above_0 * rates) / rates)
    if_endless = MoreDraws(jnp.ones_like(t)).new_species(alpha, x, t_above_0)
    return jnp.minimum(if_ending / if_endless, 1)
