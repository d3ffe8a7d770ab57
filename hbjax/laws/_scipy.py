"""A law as a frozen SciPy distribution.

SciPy flattens and filters its arguments. So the family has one shape parameter, `member`, which is
a position in the law's flattened batch. The methods with an underscore are those that SciPy calls.
"""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy import special, stats

from hbjax._core.checks import sample_shape
from hbjax._parametric import broadcast
from hbjax._runtime import on_host


def frozen(law: Any) -> object:
    """The law as a frozen SciPy distribution with the same batch shape."""
    kind = _DiscreteFamily if hasattr(law, "pmf") else _ContinuousFamily
    family = kind(law=law, name=type(law).__name__, shapes="member")
    size = int(np.prod(law.batch_shape))
    return family(np.arange(size).reshape(law.batch_shape))


def _pick(values: ArrayLike, member: ArrayLike) -> np.ndarray:
    """The values of the members at these positions of the flattened batch."""
    return np.asarray(values, float)[np.asarray(member, int)]


class _Family:
    """What the discrete and the continuous family have alike. It goes before SciPy's base."""

    random_state: Any

    def __init__(self, law: Any, **options: Any) -> None:
        shape = law.batch_shape
        size = int(np.prod(shape))
        flatten = lambda leaf: leaf.reshape(size, *leaf.shape[len(shape) :])
        self.law = law
        self.flat = jax.tree.map(flatten, on_host(broadcast(law, shape)))
        self.ends = [np.asarray(end) for end in self.flat.support()]
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        """SciPy freezes a family by building it again from these."""
        return {**super()._updated_ctor_param(), "law": self.law}  # type: ignore[misc]

    def _at(self, method: str, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        """A method of the law, at one point for each member."""
        x, member = np.broadcast_arrays(x, member)
        members = self.law
        if self.law.batch_shape:
            members = jax.tree.map(lambda leaf: leaf[member.astype(int)], self.flat)
        return np.asarray(getattr(members, method)(x), float)

    def _cdf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("cdf", x, member)

    def _logcdf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("logcdf", x, member)

    def _sf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("sf", x, member)

    def _logsf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("logsf", x, member)

    def _ppf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("ppf", x, member)

    def _isf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("isf", x, member)

    def _argcheck(self, member: ArrayLike) -> np.ndarray:
        return np.asarray(member) >= 0

    def _get_support(self, member: ArrayLike) -> tuple[np.ndarray, ...]:
        return tuple(_pick(end, member) for end in self.ends)

    def _stats(self, member: ArrayLike) -> tuple[np.ndarray | None, ...]:
        """The mean and the variance. SciPy finds the skewness and the kurtosis from `_munp`."""
        return _pick(self.flat.mean(), member), _pick(self.flat.var(), member), None, None

    def rvs(self, *_: object, size: Any = None, random_state: Any = None, **__: object) -> Any:
        shape = self.law.batch_shape
        wanted = shape if size is None else sample_shape(size)
        leading = len(wanted) - len(shape)
        if wanted[leading:] != shape:
            raise ValueError(f"size is {size}, but must end in the law's batch shape {shape}")
        source = self.random_state if random_state is None else random_state
        source = source if hasattr(source, "bytes") else np.random.default_rng(source)
        key = jax.random.key(int.from_bytes(source.bytes(4), "little") >> 1)
        return np.asarray(self.law.sample(key, wanted[:leading]))[()]


class _DiscreteFamily(_Family, stats.rv_discrete):
    def __new__(cls, *_: object, **__: object) -> "_DiscreteFamily":
        return object.__new__(cls)  # SciPy's own does not take the argument `law`

    def _pmf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("pmf", x, member)

    def _logpmf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("logpmf", x, member)

    def _munp(self, order: int, member: ArrayLike) -> np.ndarray:
        """E X**n = the sum over j of S(n, j) E (X)_j, with Stirling numbers of the second kind."""
        stirling = special.stirling2(int(order), np.arange(1, int(order) + 1))
        terms = (factor * self.flat.factorial_moment(j) for j, factor in enumerate(stirling, 1))
        return _pick(sum(terms), member)


class _ContinuousFamily(_Family, stats.rv_continuous):
    def _pdf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("pdf", x, member)

    def _logpdf(self, x: ArrayLike, member: ArrayLike) -> np.ndarray:
        return self._at("logpdf", x, member)

    def _munp(self, order: int, member: ArrayLike) -> np.ndarray:
        return _pick(self.flat.moment(order), member)
