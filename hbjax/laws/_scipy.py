"""A law as a frozen SciPy distribution."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy import special, stats

from hbjax._core.checks import sample_shape
from hbjax._runtime import on_host


def frozen(law: Any) -> object:
    """SciPy flattens and filters its arguments, so its one shape parameter indexes the batch."""
    shape, discrete = law.batch_shape, hasattr(law, "pmf")
    size = int(np.prod(shape))
    flatten = lambda leaf: leaf.reshape(size, *leaf.shape[len(shape) :])
    flat = jax.tree.map(flatten, on_host(law._broadcast(shape)))
    low, high = (np.asarray(end) for end in flat.support())

    def pointwise(name: str) -> Callable[..., np.ndarray]:
        def method(_: object, x: ArrayLike, member: ArrayLike) -> np.ndarray:
            x, member = np.broadcast_arrays(x, member)
            members = jax.tree.map(lambda leaf: leaf[member.astype(int)], flat) if shape else law
            return np.asarray(getattr(members, name)(x), float)

        return method

    def pick(values: ArrayLike, member: ArrayLike) -> np.ndarray:
        return np.asarray(values, float)[np.asarray(member, int)]

    def raw_moment(_: object, order: int, member: ArrayLike) -> np.ndarray:
        if not discrete:
            return pick(flat.moment(order), member)
        factors = special.stirling2(int(order), np.arange(1, int(order) + 1))
        return pick(sum(f * flat.factorial_moment(j + 1) for j, f in enumerate(factors)), member)

    def rvs(self: Any, *_: object, size: Any = None, random_state: Any = None, **__: object) -> Any:
        wanted = shape if size is None else sample_shape(size)
        if wanted[len(wanted) - len(shape) :] != shape:
            raise ValueError(f"size is {size}, but must end in the law's batch shape {shape}")
        source = self.random_state if random_state is None else random_state
        source = source if hasattr(source, "bytes") else np.random.default_rng(source)
        key = jax.random.key(int.from_bytes(source.bytes(4), "little") >> 1)
        return np.asarray(law.sample(key, wanted[: len(wanted) - len(shape)]))[()]

    density = "pmf" if discrete else "pdf"
    names = (density, f"log{density}", "cdf", "logcdf", "sf", "logsf", "ppf", "isf")
    methods: dict[str, object] = {f"_{name}": pointwise(name) for name in names}
    methods["_argcheck"] = lambda _, member: np.asarray(member) >= 0
    methods["_get_support"] = lambda _, member: (pick(low, member), pick(high, member))
    methods["_stats"] = lambda _, i: (pick(flat.mean(), i), pick(flat.var(), i), None, None)
    base = stats.rv_discrete if discrete else stats.rv_continuous
    family = type(type(law).__name__, (base,), methods | {"_munp": raw_moment, "rvs": rvs})
    return family(name=type(law).__name__, shapes="member")(np.arange(size).reshape(shape))
