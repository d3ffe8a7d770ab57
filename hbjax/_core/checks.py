"""Conversion and checking of arguments.

One rule serves the whole library: a bad concrete value raises, and a bad traced value is reported
in a mask, which the caller turns into NaN.
"""

import operator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def setting(name: str) -> Any:
    """One of JAX's settings, as this thread sees it."""
    return getattr(jax.config, name)


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_abstract(tree: object) -> bool:
    """Whether some leaf has no values to show: it is traced, or only a shape or a placeholder."""
    known = Array | np.ndarray | np.generic | float | int
    return is_traced(tree) or not all(isinstance(leaf, known) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: object) -> ModuleType:
    """NumPy for host arrays, which spares a compilation for each operation; else `jax.numpy`."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def numbers(name: str, value: object) -> Any:
    """`value` as a float array: JAX's if it holds JAX arrays, else NumPy's at full precision."""
    if isinstance(value, Array):
        if jnp.iscomplexobj(value):
            raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
        return _cast(value, float_type(value))
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":  # nullable columns, and Python integers beyond 64 bits
            array = np.vectorize(_real_or_nan, otypes=[float])(array)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"it holds {'text' if array.dtype.kind in 'US' else array.dtype}")
    except jax.errors.TracerArrayConversionError:  # a list of traced numbers
        return numbers(name, jnp.asarray(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)


def is_missing(value: object) -> bool:
    """Whether a Python object is None, NaN or a data frame's marker for a missing value."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _real_or_nan(value: Any) -> float:
    """One Python object as a float. A missing value is NaN, and text is refused."""
    if isinstance(value, str | bytes):
        raise TypeError(f"it holds the text {value!r}")
    return np.nan if is_missing(value) else float(value)


def float_type(*values: object) -> np.dtype:
    """The type to compute in: JAX's promotion of the float arrays given, at least float32."""
    # Python's numbers and JAX's weak types take the type of the others.
    strong = [getattr(x, "dtype", None) for x in values if not getattr(x, "weak_type", False)]
    floats = [x for x in strong if isinstance(x, np.dtype) and jnp.issubdtype(x, jnp.floating)]
    single = bool(floats) and all(dtype.itemsize <= 4 for dtype in floats)
    return np.dtype(np.float64 if setting("jax_enable_x64") and not single else np.float32)


def dtype_of(tree: object) -> np.dtype:
    """The type to compute in for a model, a law, data, or any other pytree of floats."""
    return float_type(*jax.tree.leaves(tree))


def floats(**values: object) -> list[Array]:
    """The named values as JAX arrays of one float type."""
    dtype = float_type(*values.values())
    return [narrow(name, numbers(name, value), dtype, jnp) for name, value in values.items()]


def narrow(name: str, value: Any, dtype: np.dtype, xp: ModuleType) -> Any:
    """Cast to `dtype`, refusing a host value that it would turn into infinity."""
    if isinstance(value, np.ndarray) and value.dtype.itemsize > dtype.itemsize:
        fits = ~np.isfinite(value) | (np.abs(value) <= np.finfo(dtype).max)
        require(fits, name, value, "within the range of float32; switch on jax_enable_x64")
    if xp is jnp and not isinstance(value, Array):
        return _on_device(value.astype(dtype, copy=False))
    return _cast(value, dtype)


def _on_device(value: np.ndarray, device: Any = None) -> Array:
    """A copy of a host array on a device."""
    # A constant stays concrete under jit, so that it can still be checked or set a size.
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value), device)


def _cast(value: Any, dtype: np.dtype) -> Any:
    """The array in this type, on the same device. NumPy casts it, where JAX would compile."""
    if value.dtype == dtype and not getattr(value, "weak_type", False):
        return value
    if is_traced(value) or not isinstance(value, Array) or len(value.devices()) > 1:
        return value.astype(dtype)
    return _on_device(np.asarray(value, dtype), value.device if value.committed else None)


def require(ok: Any, name: str, value: Any, domain: str) -> Any:
    """Raise where a concrete `ok` is false; return `ok`, so that a traced one can mask a result."""
    if is_traced(ok) or ok.all():
        return ok
    ok = np.asarray(ok)
    index = np.unravel_index(np.argmin(ok), ok.shape)
    position = f"[{', '.join(map(str, index))}]" if index else ""
    shown = "a traced value"
    if not is_traced(value):
        shown = f"{np.broadcast_to(np.asarray(value), ok.shape)[index]:.15g}"
    raise ValueError(f"{name}{position} is {shown}, but must be {domain}")


def is_whole(value: Any, least: float) -> Any:
    """Whether each entry is a finite whole number of at least `least`."""
    xp = namespace(value)
    return (value >= least) & (value == xp.floor(value)) & (value < np.inf)


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that the named shapes broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"shapes do not broadcast: {listed}") from None


def refuse_list_of_one(name: str, shape: tuple[int, ...], subjects: tuple[int, ...]) -> None:
    """Raise if a list for many subjects has one entry, which would silently broadcast."""
    if shape == (1,) and subjects[-1] > 1:
        raise ValueError(
            f"{name} is a list of one, but there are {subjects[-1]:,} subjects. Give an entry for "
            "each, or one value that is not in a list"
        )


def static_size(
    name: str, value: object, least: int = 0, most: int | None = None, why: str = ""
) -> int:
    """A whole number that sets the size of an array, and so cannot be traced."""
    if type(value) is int and least <= value <= (value if most is None else most):
        return value
    if is_traced(value):
        raise TypeError(f"{name} sets the size of an array, so it must be static under jit")
    number = numbers(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one whole number, but has shape {number.shape}")
    require(is_whole(np.asarray(number), least), name, number, f"a whole number >= {least}")
    if most is not None and int(number) > most:
        raise ValueError(f"{name} is {int(number):,}, above the limit of {most:,}: {why}")
    return int(number)


def largest(value: object) -> float | None:
    """The largest finite entry (0 if there is none), or None if `value` is traced."""
    if is_traced(value):
        return None
    array = np.asarray(value, dtype=float)
    return float(np.max(array, where=np.isfinite(array), initial=0.0))


def sample_shape(shape: Any) -> tuple[int, ...]:
    """A user's shape, or single size, as a tuple of whole numbers."""
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if any(operator.index(size) < 0 for size in sizes):
        raise ValueError(f"shape is {shape}, but its sizes must be >= 0")
    return tuple(map(operator.index, sizes))


def confidence_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but must be between 0 and 1, such as 0.95")
    return float(level)


def round_up(size: float) -> int:
    """The next power of two: sizes taken from data then rarely cause a new compilation."""
    return 1 << max(int(size) - 1, 0).bit_length()


def rounded_bound(size: float | None, least: int, margin: int = 0) -> float:
    """A static bound on `size` + `margin`. It is infinite if the size is None, as when traced."""
    return np.inf if size is None else float(max(round_up(size + margin), least))


def is_count(value: Any) -> Any:
    """Whether each entry can be a count, which may be fractional."""
    return (value >= 0) & (value < np.inf)
