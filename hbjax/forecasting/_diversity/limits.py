"""One sample's Hill number with its limits.

The *influence* of a sighting is how much it changes the number's logarithm, or for richness the
number itself. The variance is the jackknife's sum of the squared influences, so nothing is
resampled. f1 and f2 are the numbers of species seen once and twice.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.elementary import epsilon
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, safe_sqrt
from hbjax._results import Figures
from hbjax.data import (
    IncidenceForm,
    SpeciesForm,
    Tally,
    rarefied,
    rarefied_influence,
)
from hbjax.forecasting._basis import Basis, first_fault, graded
from hbjax.forecasting._diversity.coverage import Ahead, deficit_within, own_deficit, size_influence
from hbjax.forecasting._diversity.orders import LogNumber, Order

# Below this coverage, a number past the sample rests on little.
_THIN_COVERAGE = 0.5
# So it does if no species was seen as often as this multiple of the order.
_THIN_FREQUENCY = 2
# Of the entropy that an endless power law would give the unseen species, a population's upper limit
# allows for this share, but for no more than so much for each part of the deficit.
_TAIL_SHARE = 0.4
_MOST_TAIL = 3.0
# The lower limit at a coverage is for this share of the further draws that it is forecast to take.
_SOONEST = 0.25
# The relative error of the species at a coverage, as the size that it takes grows e-fold.
_SIZE_DRIFT = 0.1


def _size_within(data: SpeciesForm, target: Ahead) -> Array:
    return jnp.minimum(target.size, data.size)


def _further(data: SpeciesForm, target: Ahead) -> Array:
    """The draws or units past the sample; 0 for the population."""
    return jnp.where(target.size < np.inf, jnp.maximum(target.size - data.size, 0), 0)


def _influence_through_size(
    data: SpeciesForm, by_coverage: Array, target: Ahead, step: Array
) -> Array:
    """At a given coverage, a sighting also moves the size, and each draw or unit adds `step`."""
    moved = size_influence(data.tally(), _size_within(data, target))
    return jnp.where(by_coverage & (target.size > 1), step * moved, 0)


def _graded(
    data: SpeciesForm, q: Array, by_coverage: Array, target: Ahead, numbers: Array
) -> Figures:
    """The estimate and its two limits in `numbers`, with the `Basis` that they rest on."""
    whole = target.size == np.inf
    filtered = jnp.asarray(data.lacks_singletons())
    # Past the sample, the low orders and any coverage rest on the singletons.
    needs_singletons = (target.size > data.size) & ((q < 1) | (by_coverage & ~whole))
    empty = ~(data.size > 1) | (data.n_species == 0) | jnp.isnan(target.size)
    covers_little = (q > 0) & (own_deficit(data) > 1 - _THIN_COVERAGE)
    # The order q is estimated from the species seen q times or more.
    too_high = data.tally().frequency.max() < _THIN_FREQUENCY * q
    by_forecast = lambda basis: needs_singletons & ~whole & (target.basis == basis)
    basis = first_fault(
        (Basis.UNKNOWN, empty | (filtered & needs_singletons)),
        (Basis.FILTERED, filtered),
        (Basis.OBSERVED, target.size <= data.size),
        (Basis.LOWER_BOUND, whole & (q < 1)),
        (Basis.FAR, by_forecast(Basis.FAR)),
        (Basis.THIN, by_forecast(Basis.THIN) | covers_little | too_high),
        (Basis.UNEVEN, by_forecast(Basis.UNEVEN)),
    )
    return graded(Figures(*numbers), basis)


def _missed_by_chance(tally: Tally) -> Array:
    """How many of the species seen another sample would miss: each with the chance exp(-j)."""
    return jnp.sum(tally.species * jnp.exp(-tally.frequency))


def _chao_richness(data: SpeciesForm, z: Array) -> Array:
    """Chao's (1984, 1987) lower bound, with her limits, which are log-normal in the unseen."""
    tally = data.tally()
    n = tally.size
    seen = tally.species.sum()
    f1 = tally.seen(1)
    f2 = tally.seen(2)
    c = (n - 1) / n
    # The unseen are c f1**2 / (2 f2), or c f1 (f1 - 1) / 2 if f2 is 0. Each has its own variance.
    ratio = safe_divide(f1, f2)
    unseen = c * jnp.where(f2 > 0, f1 * ratio, f1 * (f1 - 1)) / 2
    with_doubletons = f2 * (c * ratio**2 / 2 + c**2 * ratio**3 + c**2 * ratio**4 / 4)
    without_doubletons = unseen + c**2 * f1 * ((2 * f1 - 1) ** 2 - f1**3 / (seen + unseen)) / 4
    variance = jnp.where(f2 > 0, with_doubletons, without_doubletons)
    if isinstance(data, IncidenceForm):
        variance *= data.clumping
    factor = jnp.exp(z * safe_sqrt(jnp.log1p(safe_divide(variance, unseen**2))))

    # This serves where no species is estimated to be unseen.
    missed = _missed_by_chance(tally)
    most_missed = (missed + z * safe_sqrt(missed)) / (1 - missed / seen)
    most = jnp.where(unseen > 0, unseen * factor, most_missed)
    return seen + jnp.stack([unseen, unseen / factor, most])


def richness(data: SpeciesForm, z: Array, by_coverage: Array, target: Ahead) -> Figures:
    """The order 0: rarefied within the sample, forecast past it, and Chao's for the population."""
    tally = data.tally()
    size = _size_within(data, target)
    above = jnp.ceil(size)
    # Between whole sizes, go back from the one above by a part of what its last draw added.
    step = deficit_within(data, jnp.maximum(above - 1, 0)) * tally.total / tally.size
    seen = rarefied(tally, above) - (above - size) * step
    influence = rarefied_influence(tally, above)
    influence += _influence_through_size(data, by_coverage, target, step)
    # With no singletons nothing has influence, and yet a species could have been missed.
    least_variance = _missed_by_chance(tally) * (size / tally.size) ** 2
    margin = z * safe_sqrt(jnp.maximum(data.variance(influence), least_variance))

    estimate = seen + target.new_species
    # The size that has a coverage is uncertain by a factor, and so are its species. That
    # factor grows past the sample.
    growth = jnp.log1p(_further(data, target) / tally.size)
    relative = root_sum_of_squares(safe_divide(margin, seen), z * _SIZE_DRIFT * growth)
    margin_below = jnp.where(by_coverage, -estimate * jnp.expm1(-relative), margin)
    margin_above = jnp.where(by_coverage, estimate * jnp.expm1(relative), margin)
    lower = estimate - root_sum_of_squares(margin_below, target.new_species - target.fewest_new)
    upper = estimate + root_sum_of_squares(margin_above, target.most_new - target.new_species)
    if not isinstance(data, IncidenceForm):  # a draw is of one species at most
        upper = jnp.minimum(upper, jnp.where(by_coverage, np.inf, target.size))
    numbers = jnp.stack([estimate, jnp.maximum(lower, jnp.minimum(seen, 1)), upper])
    numbers = jnp.where(target.size == np.inf, _chao_richness(data, z), numbers)
    return _graded(data, jnp.zeros_like(z), by_coverage, target, numbers)


def _with_limits(data: SpeciesForm, z: Array, q: Array, found: LogNumber) -> Array:
    """The number and its limits, which are symmetric in the logarithm."""
    number = jnp.exp(found.value)
    # In an even sample no sighting has influence. What is left is of the second order: the
    # logarithm falls short by q X / (2 U), where X is chi-squared with D - 1 degrees of freedom.
    total = data.tally().total
    second_order = (q / total) ** 2 * jnp.clip(number - 1, 0, total) / 2
    margin = z * safe_sqrt(data.variance(found.influence) + second_order)
    return jnp.stack([number, number * jnp.exp(-margin), number * jnp.exp(margin)])


def _of_population(order: Order, data: SpeciesForm, z: Array, q: Array, observed: Array) -> Array:
    """The population's number and its limits. `observed` has those of the sample."""
    tally = data.tally()
    found = order.population(tally, q)
    estimate, lower, upper = _with_limits(data, z, q, found)
    # The estimate takes all unseen species to be as common as the singletons. If they are rarer, it
    # falls short: under a power law they add the deficit times f_1 / (2 f_2) to the entropy. The
    # higher orders feel that less, and from 2 on not at all.
    tail = _TAIL_SHARE * tally.seen(1) / (2 * tally.seen(2) + 1)
    allowance = own_deficit(data) * jnp.minimum(tail, _MOST_TAIL)
    upper *= jnp.exp(allowance * jnp.clip(2 - q, 0, 1) ** 2)
    # With no species seen twice, nothing bounds it from above.
    unbounded = jnp.stack([estimate, observed[1], estimate])
    return jnp.where(estimate == np.inf, unbounded, jnp.stack([estimate, lower, upper]))


def hill_number(
    order: Order, data: SpeciesForm, q: Array, z: Array, by_coverage: Array, target: Ahead
) -> Figures:
    """The Hill number of an order above 0. Between whole sizes it is interpolated."""
    n = data.size
    size = _size_within(data, target)
    above = jnp.ceil(size)
    found = order.within(data.tally(), q, above)
    step = jnp.where(above > 1, found.step, 0)
    last_gain = -jnp.expm1(-step)  # as a share of the number
    within = LogNumber(
        found.value + jnp.log1p(-(above - size) * last_gain),
        found.influence + _influence_through_size(data, by_coverage, target, step),
        step,
    )
    observed = _with_limits(data, z, q, within)
    population = _of_population(order, data, z, q, observed)

    # Past the sample, the curve goes on toward the population's at the pace of its last step.
    gain = last_gain * observed[0]
    rate = jnp.clip(safe_divide(gain, population[0] - observed[0] + gain), 0, 1 - epsilon(n))
    more = _further(data, target)
    # If the species run out, a coverage is reached sooner than forecast.
    fewest = jnp.where(by_coverage, _SOONEST * more, more)
    sizes = n + jnp.stack([more, fewest, more])
    extrapolated = order.beyond(observed, population, rate, n, sizes)
    numbers = jnp.where(target.size > n, extrapolated, observed)
    numbers = jnp.where(target.size == np.inf, population, numbers)
    return _graded(data, q, by_coverage, target, jnp.maximum(numbers, 1))
