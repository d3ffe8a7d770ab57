"""The likelihood surface of species sampling.

Its domain is a union of two boxes: w1 > 0 with w2 >= 0, and the Pitman-Yor branch, where w2 = 0
and w1 + alpha > 0. Each start says on which it lies.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Names, Operand, Pair, Params
from hbjax._likelihoods.bernoulli import Counts, bernoulli_loglik
from hbjax._likelihoods.species.terms import Partition, SampleTotals, WaitRows
from hbjax._likelihoods.weights import LogSpan, WeightSurface
from hbjax._numerics.elementary import epsilon, exprel, is_double, near_infinity
from hbjax._runtime import fori_loop
from hbjax._solver import Limit, Optimum, Point, Status

# At a given w the log-likelihood is concave in w1 and alpha, so its peaks differ in w. The starts
# take w as these powers of the sample size.
START_SCALES = (-0.2, 0.3, 0.8, 1.5)


class Start(NamedTuple):
    """A model to climb from, with the data sets that want it and the branch that it is on."""

    wanted: Array | bool
    pitman_yor: bool
    w1: Operand
    w2: Operand
    alpha: Operand


class SpeciesSurface(WeightSurface):
    """Its coefficients are the free ones of w1, w2 and alpha, each shifted to start at 0.

    So on the Pitman-Yor branch, the first is w1 + alpha.
    """

    _leaves = ("fixed", "columns", "totals", "pitman_yor")
    _static = ("names", "layout")
    layout: type[Partition] | type[WaitRows]  # what the columns are
    totals: SampleTotals
    pitman_yor: Array  # the branch

    @classmethod
    def of(
        cls, names: Names, columns: Partition | WaitRows, totals: SampleTotals, fixed: Params
    ) -> Self:
        totals = totals._replace(bad=totals.bad | jnp.isnan(sum(fixed.values(), totals.draws)))
        fields = {"fixed": fixed, "columns": tuple(columns), "totals": totals}
        return cls._make(names=names, layout=type(columns), pitman_yor=totals.bad & False, **fields)

    rows = property(lambda self: self.totals.rows)  # type: ignore[assignment]
    bad = property(lambda self: self.totals.bad)  # type: ignore[assignment]
    empty = property(lambda self: self.totals.draws == 0)  # type: ignore[assignment]
    scale = property(lambda self: jnp.maximum(self.totals.species, 1))  # type: ignore[assignment]
    cancelled = property(lambda self: self.totals.cancelled)  # type: ignore[assignment]

    @property
    def free(self) -> list[str]:
        """The coordinates. With w fixed, that of w2 is the ratio w2 / w1."""
        held = {*self.fixed, "w1"} if "w" in self.fixed else set(self.fixed)
        return [name for name in self.names if name not in held]

    @property
    def _least_alpha(self) -> Array:
        """With a negative w1 fixed, alpha must stay just above -w1."""
        w1 = self.fixed.get("w1", 0 * self.scale)
        return jnp.maximum(-w1, 0) * (1 + 4 * epsilon(w1))

    def _largest_weight(self) -> Array:
        """So far out that the likelihood is that of its limit, but its slope is not yet noise."""
        plateau = self.plateau("w1")
        return jnp.minimum(near_infinity(plateau), (1e9 if is_double(plateau) else 1e3) * plateau)

    def parameters(self, coefficients: Point) -> Point:
        values = {**self.fixed, **dict(zip(self.free, coefficients, strict=True))}
        alpha = values["alpha"] + (0 if "alpha" in self.fixed else self._least_alpha)
        if "w" in self.fixed:
            w1 = jnp.minimum(self.fixed["w"], near_infinity(alpha)) / (1 + values["w2"])
            return w1, w1 * values["w2"], alpha
        shift = 0 if "w1" in self.fixed else jnp.where(self.pitman_yor, alpha, 0)
        return values["w1"] - shift, values["w2"], alpha

    def locate(self, parameters: Point) -> tuple[Self, Point]:
        w1, w2, alpha = parameters
        branch = (w2 == 0) if "w2" in self.fixed else (w2 == 0) & (w1 <= 0)
        return self._at(branch, w1, w2, alpha)

    def _at(self, branch: Array, w1: Array, w2: Array, alpha: Array) -> tuple[Self, Point]:
        """The surface on this branch, and the coordinates of these parameters on it."""
        shifted = w1 + jnp.where(branch, alpha, 0)
        above = jnp.maximum(alpha - self._least_alpha, 0)
        values = {"w1": shifted, "w2": w2 / w1 if "w" in self.fixed else w2, "alpha": above}
        surface = self._replace(pitman_yor=branch)
        return surface, surface.coordinates(tuple(values[name] for name in self.free))

    def enter(self, start: Point) -> tuple[Self, Point]:
        return self._at(start[0] > 0, *start[1:])

    def _model(self, coefficients: Point) -> tuple[Array, Array, Array, Array]:
        """The parameters, and whether the first draw is sure to find a species."""
        w1, w2, alpha = self.parameters(coefficients)
        return w1, w2, alpha, self.pitman_yor | ((w1 <= 0) & (w2 == 0))

    def term(self, coefficients: Point, *row: Array) -> Array:
        return self.layout(*row).terms(*self._model(coefficients))

    def row_gain(self, new: Point, old: Point, *row: Array) -> Array:
        return self.layout(*row).gain(new, old)

    def plateau(self, name: str) -> Array:
        n = self.totals.draws + 1
        return n if self.layout is WaitRows else n * n

    def units(self) -> Point:
        one = jnp.ones_like(self.scale)
        tiny = one / near_infinity(one)
        ratio = 1 / jnp.minimum(self.fixed["w"], near_infinity(one)) if "w" in self.fixed else 1.0
        of_w2 = jnp.where(self.totals.late_starts > 0, tiny, 0.1 * ratio)
        units = {"w1": tiny, "w2": of_w2, "alpha": one}
        return tuple(units[name] for name in self.free)

    def ceilings(self) -> Point:
        top = self._largest_weight()
        n = self.totals.draws + 1
        # If one weight is fixed at a large value, the other may need to be as much larger.
        stretched = lambda ratio: top * jnp.clip(ratio, 1, near_infinity(top))
        w1 = stretched(self.fixed.get("w2", 0) / n)
        w2 = n * stretched(jnp.abs(self.fixed.get("w1", 0)) / top)
        w2 = jnp.where(self.pitman_yor, 0.0, w2)
        ceilings = {"w1": w1, "w2": w2, "alpha": 1 - self._least_alpha + 0 * top}
        return tuple(ceilings[name] for name in self.free)

    def span(self, name: str, best: Optimum) -> LogSpan:
        if name == "alpha":
            return LogSpan.of(self.scale, self._least_alpha, 1.0, 1.0, np.inf)
        if name == "w2" or "w" in self.fixed:
            return super().span(name, best)
        signed = (self.totals.late_starts == 0) & (self.fixed.get("w2", 0) == 0)
        alpha = jnp.where(signed, self.fixed.get("alpha", 1.0), 0.0)
        unit = jnp.where(alpha > 0, 0.01, 1 / near_infinity(self.scale))
        return LogSpan.of(self.scale, -alpha, unit, np.inf, self.plateau(name))

    def _typical_sample(self) -> Pair:
        """The draws that hit a species, plus 1, and the species, in an average replicate."""
        samples = jnp.maximum(self.totals.replicates, 1)
        return (self.totals.draws - self.totals.missed) / samples + 1, self.scale / samples

    def _guess(self, held: Array | None = None) -> Pair:
        """w1, and alpha unless it is `held`, from the numbers of species and of singletons.

        Roughly, k = w1 ((1 + n / w1)**alpha - 1) / alpha, and w1 + k alpha are singletons.
        """
        n, k = self._typical_sample()
        held = self.fixed.get("alpha", held)
        singletons = self.totals.singletons / jnp.maximum(self.totals.replicates, 1)

        def improve(_: int, guess: Pair) -> Pair:
            w1, alpha = guess
            growth = jnp.log1p(n / w1)
            w1 = k / (growth * exprel(alpha * growth) + 0.5 / w1)
            implied = jnp.clip((singletons * (1 + w1 / n) - w1) / k, 0.01, 0.9)
            return w1, (alpha + implied) / 2 if held is None else held

        return fori_loop(0, 8, improve, (k / 4, 0.3 + 0 * k if held is None else held))

    def _usual_starts(self) -> Iterator[Start]:
        """The guess, and a few scales of w, each on both branches."""
        totals = self.totals
        n, _ = self._typical_sample()
        w1, alpha = self._guess()
        odds = (totals.missed + 0.01) / (jnp.maximum(totals.replicates, 1) * n)
        # One Pitman-Yor sample has one peak in w1 at each alpha, by Descartes' rule of signs. So it
        # is climbed from the two sides of that ridge alone.
        far_side = jnp.where(alpha < 0.5, 0.8, 0.1).astype(n.dtype)
        ridge = not self.fixed.keys() & {"w1", "alpha"}
        yield Start(ridge, True, self._guess(far_side)[0], 0.0, far_side)
        several = (totals.replicates > 1) | (totals.late_starts > 0) | (self.fixed.get("w2", 0) > 0)
        scattered = [(several, n**scale) for scale in START_SCALES]
        for wanted, weight in [(n > 0, w1), *scattered]:
            yield Start(wanted, True, weight, 0.0, alpha)
            yield Start(wanted, False, weight, weight * odds, alpha)

    def _within_constraints(self, start: Start) -> Start:
        """The start with the fixed values put in; unwanted where its branch is impossible."""
        fixed = self.fixed
        wanted, pitman_yor, w1, w2, alpha = start
        if "w1" in fixed:
            w2 = w2 * jnp.maximum(jnp.abs(fixed["w1"]) / w1, 1e-3)  # the ratio stays
            w1 = fixed["w1"]
            alpha = self._least_alpha + alpha * (1 - self._least_alpha)
        if pitman_yor:
            allowed = (
                (self.totals.late_starts == 0) & (fixed.get("w2", 0) == 0) & ("w" not in fixed)
            )
        else:
            allowed = jnp.logical_and(fixed.get("w2", 1) > 0, w1 > 0)
            # With no miss, a partition's likelihood falls as w2 grows.
            if self.layout is Partition and not fixed.keys() & {"w2", "w"}:
                allowed &= self.totals.late_starts > 0
        return Start(wanted & allowed, pitman_yor, w1, w2, fixed.get("alpha", alpha))

    def starts(self) -> tuple[Array, Point]:
        starts = self._usual_starts()
        has_one_peak = "w" in self.fixed or self.fixed.keys() >= {"w1", "w2"}
        if has_one_peak:
            last_of_each_branch = {start.pitman_yor: start for start in starts}.values()
            starts = (start._replace(wanted=True) for start in last_of_each_branch)
        spread = lambda value: jnp.broadcast_to(value, self.scale.shape).astype(self.scale.dtype)
        columns = zip(*map(self._within_constraints, starts), strict=True)
        wanted, *start = (jnp.stack(list(map(spread, column))) for column in columns)
        return wanted > 0, tuple(start)

    def classify(self, x: Point, on_edge: Array) -> Array:
        coefficients = self.coefficients(x)
        w1, w2, alpha = self.parameters(coefficients)
        status = super().classify(x, on_edge | ((w2 == 0) & ("w2" not in self.fixed)))
        if "w" in self.fixed:
            return jnp.where(self.fixed["w"] == np.inf, Status.CONSTANT_RATE, status)
        if "w1" in self.fixed:
            outside = (w1 <= 0) & (alpha <= self._least_alpha) & ("alpha" not in self.fixed)
            return jnp.where(outside, Status.DEGENERATE, status)
        weight = coefficients[0]
        escaped = (weight >= 0.99 * self.ceilings()[0]) | (weight <= self.units()[0])
        return jnp.where(escaped, Status.DEGENERATE, status)

    def limits(self) -> list[Limit]:
        if self.fixed.keys() & {"w1", "w"}:
            return []
        independent = [] if "w2" in self.fixed else [self._independent_limit()]
        all_or_one = [] if "alpha" in self.fixed else [self._all_or_one_limit()]
        return independent + all_or_one + self._corners()

    def _independent_limit(self) -> Limit:
        """Independent draws explain a partition only if no species is seen twice."""
        totals = self.totals
        sequence = self.layout is WaitRows
        counts = Counts(totals.species, totals.draws - totals.species)
        alpha = self.fixed.get("alpha", 0.0)
        applies = sequence | (totals.species + totals.missed == totals.draws)
        status = Status.CONSTANT_RATE if sequence else Status.DEGENERATE
        weights = counts.weights(near_infinity(self.scale) * (totals.draws + 1))
        model = *weights, alpha
        end = *(jnp.where(w > 0, np.inf, w) for w in weights), alpha
        return Limit(applies, False, status, bernoulli_loglik(*counts), model, (model, end))

    def _corners(self) -> list[Limit]:
        """One species alone, only new species, and none."""
        totals = self.totals
        zero = jnp.zeros_like(self.scale)
        far = near_infinity(zero)
        alpha = self.fixed.get("alpha", zero)
        w2 = self.fixed.get("w2", zero)

        def corner(applies: Array, w1: Array, w2: Operand, loglik: Operand = 0.0) -> Limit:
            return Limit(applies, True, Status.DEGENERATE, loglik + zero, (w1, w2, alpha))

        alone = (totals.later_species == 0) & (totals.late_starts == 0) & (w2 == 0) & (alpha < 1)
        against = self.fixed.get("w2", zero + 1)
        possible = jnp.where(against > 0, 0.0, -np.inf)
        return [
            corner(alone, jnp.where(alpha > 0, -alpha * (1 - 2 * epsilon(zero)), 1 / far), 0.0),
            corner(totals.species == totals.draws, far * jnp.maximum(w2, 1), w2),
            corner(totals.species == 0, jnp.clip(against, 1 / far, 1) / far, against, possible),
        ]

    def _all_or_one_limit(self) -> Limit:
        """As (w1, alpha) nears (-1, 1), the second draw has any chance, and the rest repeat it."""
        totals = self.totals
        gap = epsilon(self.scale) ** 0.5
        second = Counts(totals.all_new, totals.all_same)
        applies = totals.all_or_one & (totals.late_starts == 0) & (self.fixed.get("w2", 0) == 0)
        applies &= (second.successes > 0) & (second.failures > 0)
        model = gap - 1, 0.0, 1 - gap * (1 - second.rate)
        return Limit(applies, True, Status.DEGENERATE, bernoulli_loglik(*second), model)
