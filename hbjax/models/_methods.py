"""The methods that a user's class writes: which hbjax can honour, and the usual slips in them."""

import inspect
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import errors

from hbjax._core.checks import float_type
from hbjax._parametric import model_at, space_of
from hbjax.laws import Definition, definition_of

DEFINING = ("probability", "log_survival")
FORMS = "probability(self, m) or probability(self, m, k), or log_survival(self, k)"
# A second argument with one of these names and the default 0 is the number of successes.
_COUNTS = ("k", "successes")


def _written(cls: type) -> dict[str, Any]:
    """The members that a class gets from its own body, or from mixins that go before any model."""
    members: dict[str, Any] = {}
    for base in cls.__mro__:
        if base is not cls and hasattr(base, "_leaves"):
            break
        members = dict(vars(base)) | members
    return members


def refuse_overrides(cls: type, built_in: type, may_define: bool) -> None:
    """Laws, fits and samplers all follow from the chances, and never call each other's methods.

    So an override would be used by some calls and ignored by the rest. One that only wraps the
    method of `built_in`, through `super()`, is left to its author.
    """
    for name, member in _written(cls).items():
        title = f"{cls.__name__}.{name}"
        if name in DEFINING and not may_define:
            raise TypeError(
                f"{title} would be ignored, since {built_in.__name__} has laws and a likelihood "
                f"of its own. Subclass hb.CustomTrials, and write {FORMS}"
            )
        replaces = inspect.isfunction(member) and "super" not in member.__code__.co_names
        public = not name.startswith("_") and name not in DEFINING
        if replaces and public and inspect.isfunction(getattr(built_in, name, None)):
            raise TypeError(
                f"{title} would be ignored by fit and by the other laws. Give it another name; "
                f"to change the model, write {FORMS} in a subclass of hb.CustomTrials"
            )


def definition_in(cls: type) -> Definition | None:
    """What this class defines anew, if anything."""
    members = _written(cls)
    probability, log_survival = map(members.get, DEFINING)
    if probability and log_survival:
        raise TypeError(f"{cls.__name__} must define probability or log_survival, not both")
    definition = Definition(
        probability, log_survival, members.get("_log_failure"), members.get("_tail_index")
    )
    if not (probability or log_survival or definition.log_failure):
        return None
    method = probability or log_survival
    title = f"{cls.__name__}.{definition.name}"
    if isinstance(method, staticmethod | classmethod) or not callable(method):
        raise TypeError(f"{title} must be a plain method; write {FORMS}")
    if not _takes_successes(title, method, bool(probability)):
        return definition
    count = list(inspect.signature(method).parameters.values())[2]
    return definition._replace(is_chain=True, needs_successes=count.default is count.empty)


def _takes_successes(title: str, method: Callable, of_probability: bool) -> bool:
    """Whether it is `probability(self, m, k)`. Any other argument with a default is a constant."""
    signature = inspect.signature(method)
    arguments = signature.parameters.values()
    further = [x for x in list(arguments)[2:] if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    is_chain = of_probability and bool(further) and _is_count(further[0])
    try:
        signature.bind(*range(2 + is_chain))
    except TypeError:
        raise TypeError(f"{title}{signature} cannot be called; write {FORMS}") from None
    if is_chain and list(signature.parameters)[1] in _COUNTS:
        raise TypeError(f"{title}{signature} must take the trial first: probability(self, m, k)")
    for constant in further[is_chain:]:
        if of_probability and not is_chain and (constant.name in _COUNTS or _is_zero(constant)):
            warnings.warn(
                f"{title} always gets {constant}. For the successes so far, write "
                "probability(self, m, k); for a constant, set it in the class body",
                stacklevel=4,
            )
    return is_chain


def _is_zero(argument: inspect.Parameter) -> bool:
    return isinstance(argument.default, int | float) and argument.default == 0


def _is_count(argument: inspect.Parameter) -> bool:
    return argument.default is argument.empty or (argument.name in _COUNTS and _is_zero(argument))


def _remedy(error: Exception) -> str | None:
    """What to write instead, for an error that comes of treating a traced array as a number."""
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            "write jnp.where(condition, a, b) for `if`, & and | for `and` and `or`, and "
            "jnp.minimum or jnp.maximum for min and max"
        )
    if isinstance(error, errors.TracerIntegerConversionError) or "ndexer must have" in str(error):
        return (
            "index a JAX array with integers, as in jnp.asarray(values)[(m // 12).astype(int)], "
            "and write sums over a fixed jnp.arange with jnp.where for a loop"
        )
    if isinstance(error, errors.TracerArrayConversionError | errors.ConcretizationTypeError):
        return (
            "write jax.numpy for numpy, math and scipy, as in jnp.exp, jnp.where and "
            "jnp.asarray(values), and m.astype(int) for int(m)"
        )
    if isinstance(error, TypeError) and "unhashable" in str(error) and "Tracer" in str(error):
        return "write jnp.where or jnp.isin for a look-up in a dict or a set"
    return None


def require_traceable(kind: Any) -> None:
    """Trace the function once, so that a slip is told in one line and not from deep inside JAX."""
    definition = definition_of(kind)
    number: Any = jax.ShapeDtypeStruct((), float_type())
    state = [number] * (1 + definition.is_chain)
    try:
        jax.eval_shape(
            definition.value, model_at(kind, [number] * len(space_of(kind).names)), *state
        )
        return
    except (TypeError, IndexError) as error:
        remedy = _remedy(error)
        if remedy is None:
            raise
        place = _users_line(error, getattr(definition, definition.name))
    title = f"{kind.__name__}.{definition.name}"
    raise TypeError(f"{title}{place} works on JAX's traced arrays, so {remedy}")


def _users_line(error: Exception, method: Callable) -> str:
    """The last line that was reached in the file of the method."""
    file = getattr(getattr(method, "__code__", None), "co_filename", None)
    frames = [x for x in traceback.extract_tb(error.__traceback__) if x.filename == file]
    if not frames:
        return ""
    quoted = f", `{frames[-1].line}`" if frames[-1].line else ""
    return f" (line {frames[-1].lineno}{quoted})"
