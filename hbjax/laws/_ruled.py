"""Bases for the laws and models whose parameters include those of a `Rule`."""

from collections.abc import Iterator
from typing import Protocol, TypeVar

from jax import Array

from hbjax._core.types import Operand, Pair
from hbjax._parametric import Condition, Parametric
from hbjax.laws._algorithms.skipping import run_until
from hbjax.laws._rules import HarmonicRule, PowerRule, Rule, SpeciesRule, WeightedRule

AnyRule = TypeVar("AnyRule", bound=Rule, covariant=True)


class Ruled(Parametric):
    """A law or a model whose trials follow a `Rule`, and which has at least the rule's domain."""

    @property
    def _rule(self) -> Rule:
        """The rule, built from this object's own parameters."""
        raise NotImplementedError

    def _domain(self) -> Iterator[Condition]:
        return self._rule._domain()


class WithWeights(Ruled):
    """A law or a model with the weights w1 and w2. Without more, its trials are harmonic."""

    w1: Array
    w2: Array

    @property
    def _rule(self) -> WeightedRule:
        return HarmonicRule._make(w1=self.w1, w2=self.w2)

    def _run_until(self, seeds: Pair, last: Operand, most: Operand) -> Pair:
        """Draws of the trials and the successes, at trial `last` or at success `most`."""
        return run_until(self._rule, seeds, last, most, owner=self)


class WithPower(WithWeights):
    """A law or a model of power trials. `offset` is the number of trials that are over."""

    power: Array
    offset: Operand

    @property
    def _rule(self) -> PowerRule:
        return PowerRule._make(w1=self.w1, w2=self.w2, power=self.power, offset=self.offset)


class WithDiscount(WithWeights):
    """A law or a model of species sampling, with the discount alpha."""

    _coupled = {"w1": ("w2", "alpha")}  # noqa: RUF012
    alpha: Array

    @property
    def _rule(self) -> SpeciesRule:
        return SpeciesRule._make(w1=self.w1, w2=self.w2, alpha=self.alpha)


class _HasRule(Protocol[AnyRule]):
    @property
    def _rule(self) -> AnyRule: ...


def rule_of(owner: _HasRule[AnyRule]) -> AnyRule:
    """The rule for the trials of a model or a law."""
    return owner._rule
