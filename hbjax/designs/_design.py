"""A planned experiment: so many units, each observed for so long."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array, lax

from hbjax._core.checks import (
    common_shape,
    dtype_of,
    is_traced,
    is_whole,
    largest,
    namespace,
    require,
    sample_shape,
    static_size,
)
from hbjax._core.pytree import leaf_names
from hbjax._core.types import Numbers, Shape, Values
from hbjax._likelihoods import likelihood_of
from hbjax._parametric import Condition, Interval, Parametric, as_type, is_valid, positive
from hbjax._runtime import on_host
from hbjax.data import Data, marked_bad
from hbjax.models import Model, require_model

_FORMS = (
    "Design(subjects=, periods=), Design(sequences=, trials=), Design(samples=, draws=) or "
    "Design(walks=, steps=)"
)


class Mixture(NamedTuple):
    """One unit of a design, as a mixture of blank data sets. They are on one more batch axis."""

    data: Any
    shares: Values


class Design(Parametric):
    """What an experiment will observe. It goes into `fisher_information` and `power`.

    Give the arguments of one kind of data. The numbers may be arrays, which make a batch of
    designs. They may also be fractional, and differentiated: 12.25 periods means that a quarter of
    the subjects are followed for a 13th. At a whole length, the derivative is the gain from one
    more.

    Args:
        subjects: For `WaitingTimes`: how many are followed.
        periods: For how long they are followed; by default until each has its success.
        cohorts: The subjects join in so many equal cohorts, a period apart, and the study ends for
            all at once. So only the first is followed for `periods`. Static under `jit`.
        sequences: For `Sequences`: how many share the parameters; by default one.
        trials: The length of each.
        samples: For `Abundances`: how many share the parameters; by default one.
        draws: The size of each.
        walks: For `Walks`: how many paths start from 0; by default one.
        steps: The length of each.
        longest: A static bound on a length that is traced, for a chain, species or a walk.

    Example:
        >>> import hbjax as hb
        >>> design = hb.Design(subjects=500, periods=12)
        >>> information = hb.fisher_information(hb.HarmonicTrials(0.7, 3.8), design)
        >>> np.sqrt(np.diag(np.linalg.inv(information))).round(2).tolist()  # standard errors
        [0.11, 0.89]
    """

    # A kind of design is a subclass, whose two leaves are its number of units and their length.
    _static: ClassVar[tuple[str, ...]] = ("_longest", "_most_units")
    _longest: int | None  # these bounds are None if the numbers were traced from the start
    _most_units: int | None
    _lengths: ClassVar[Interval] = Interval(1.0, np.inf, "finite and >= 1", (1.0,))
    _defaults: ClassVar[dict[str, float]]

    def __new__(cls, *args: object, **given: object) -> Design:
        if cls is not Design:
            return super().__new__(cls)
        named = {name for name, value in given.items() if value is not None} - {"longest"}
        for kind in Design.__subclasses__():
            required = set(leaf_names(kind)) - kind._defaults.keys()
            allowed = {*leaf_names(kind), *kind._defaults}
            if not args and required <= named <= allowed:
                return super().__new__(kind)
        found = "its arguments need names" if args else f"got {', '.join(sorted(named)) or 'none'}"
        raise TypeError(f"a design is one of {_FORMS}; {found}")

    def __init__(
        self,
        *,
        subjects: Numbers | None = None,
        periods: Numbers | None = None,
        cohorts: int | None = None,
        sequences: Numbers | None = None,
        trials: Numbers | None = None,
        samples: Numbers | None = None,
        draws: Numbers | None = None,
        walks: Numbers | None = None,
        steps: Numbers | None = None,
        longest: int | None = None,
    ) -> None:
        units = {"subjects": subjects, "sequences": sequences, "samples": samples, "walks": walks}
        lengths = {"periods": periods, "trials": trials, "draws": draws, "steps": steps}
        given = units | lengths | {"cohorts": cohorts}
        values = self._defaults | {name: x for name, x in given.items() if x is not None}
        self._assign(**{name: values[name] for name in self._leaves}, **self._settings(values))
        if longest is None:
            longest = _ceiling(self._length)
        else:
            longest = static_size("longest", longest, 1)
            within = on_host(self._length) <= longest
            require(within, self._leaves[1], self._length, "at most `longest`")
        vars(self).update(_longest=longest, _most_units=self._bound_on_units())

    def _settings(self, values: dict[str, Any]) -> dict[str, Any]:
        """The static fields of this kind."""
        return {}

    def _bound_on_units(self) -> int | None:
        return _ceiling(self._units)

    @property
    def _units(self) -> Array:
        return getattr(self, self._leaves[0])

    @property
    def _length(self) -> Array:
        return getattr(self, self._leaves[1])

    def _domain(self) -> Iterator[Condition]:
        yield positive(self._leaves[0], self._units)
        yield self._lengths(self._leaves[1], self._length)

    def _blank(self, model: Model, lengths: Values, bound: int | None) -> Data:
        """Data of one unit, for each of these whole lengths."""
        raise NotImplementedError

    def _unit_lengths(self) -> Values:
        """The lengths that are equally common among the units, on one more axis."""
        return on_host(self._length)[..., None]

    def sample(self, model: Model, key: Array, shape: int | Shape = ()) -> Any:
        """Data sets of this design, drawn from a model and ready for `fit`.

        A life table is drawn as its counts, so its cost does not depend on the subjects. Sequences
        are drawn as the times of their successes. Several cohorts, sequences, samples or walks are
        pooled in each data set.

        Args:
            model: The truth. Its batch broadcasts against that of the design.
            key: A random key.
            shape: Leading axes of independent data sets.

        Returns:
            `WaitingTimes`, `Sequences`, `Abundances` or `Walks`, of the shape `shape + batch`.

        Example:
            >>> import jax, hbjax as hb
            >>> design = hb.Design(subjects=500, periods=12)
            >>> design.sample(hb.HarmonicTrials(0.7, 3.8), jax.random.key(0), (1000,))
            WaitingTimes(batch_shape=(1000,))
        """
        require_model_for(self, model)
        sound: Values = is_valid(self)
        for name in self._leaves:
            value = on_host(getattr(self, name))
            whole = is_whole(value, 1) | (value == np.inf)
            sound = _both(sound, require(whole, name, value, "a whole number, to draw data"))
        batch = np.broadcast_shapes(model.batch_shape, self.batch_shape)
        model = as_type(model, dtype_of(model))
        data = self._drawn(model, key, sample_shape(shape), batch)
        return marked_bad(data, ~_both(sound, is_valid(model)))

    def _drawn(self, model: Any, key: Array, shape: Shape, batch: Shape) -> Data:
        raise NotImplementedError

    def _bound(self, name: str) -> int:
        """On the number of units or on their length, where that sets the size of an array."""
        bound = _ceiling(getattr(self, name))
        if bound is None:
            bound = self._longest if name == self._leaves[1] else self._most_units
        if bound is None:
            raise TypeError(f"{name} sets the size of the data, so it must be static under jit")
        return bound

    def __repr__(self) -> str:
        return "Design" + super().__repr__().removeprefix(type(self).__name__)


# `help` would show the signature of `__new__`, which only picks the kind.
Design.__signature__ = inspect.signature(functools.partial(Design.__init__, None))  # type: ignore


def units_of(design: Design) -> Array:
    """The number of its subjects, sequences, samples or walks."""
    return design._units


def unit_mixture(design: Design, model: Model) -> Mixture:
    """A unit of length n + f has the length n + 1 with the chance f, and else n."""
    lengths = design._unit_lengths()
    xp = namespace(lengths)
    below = on_host(lax.stop_gradient(xp.floor(lengths))) if xp is not np else np.floor(lengths)
    with np.errstate(invalid="ignore"):
        excess = xp.where(lengths == np.inf, 0, lengths - below)
    shares = (1 - excess) / lengths.shape[-1]
    if is_traced(excess) or excess.any():
        below = namespace(below).concatenate([below, below + 1], axis=-1)
        shares = xp.concatenate([shares, excess / lengths.shape[-1]], axis=-1)
    return Mixture(design._blank(model, below, design._longest and design._longest + 1), shares)


def require_model_for(design: Design, model: Model) -> None:
    """Raise unless the model is one of this design's kind of data."""
    require_model(model)
    likelihood_of(type(model), design._blank(model, np.ones(1), 1))
    common_shape(model=model.batch_shape, design=design.batch_shape)


def refuse_design(data: object) -> None:
    """For the verbs that need outcomes."""
    if isinstance(data, Design):
        raise TypeError("a Design has no outcomes; draw some with design.sample(model, key)")


def _ceiling(value: Array) -> int | None:
    top = largest(value)
    return None if top is None else math.ceil(top)


def _both(first: Values, second: Values) -> Values:
    xp = namespace(first, second)
    return xp.logical_and(*xp.broadcast_arrays(first, second))
