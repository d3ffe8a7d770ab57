"""A fitted formula as plain values, for a saved file.

formulaic runs a formula as Python, and a file may come from anybody. So a formula is let in only if
it holds nothing but columns, numbers, arithmetic and the transforms named here.
"""

import ast
import math
from typing import Any, NamedTuple, Self

from hbjax._core.extras import optional
from hbjax._core.types import Names
from hbjax.inference.regression._formula import categories_of

_CONTRASTS = {"Treatment", "Poly", "Sum", "Helmert", "Diff"} | {
    f"contr.{name}" for name in ("treatment", "SAS", "poly", "sum", "helmert", "diff", "custom")
}
# These make as many columns as an argument says.
_SIZED = {"hashed", "poly", "bs", "cc", "cr", "cs"}
_TRANSFORMS = {"C", "I", "center", "scale", "standardize", *_SIZED, *_CONTRASTS}
# Functions of each row by itself, with their numbers of arguments: NumPy would write to one more.
_OF_NUMPY = "abs sqrt square log log1p log2 log10 exp expm1 sin cos tanh floor ceil sign"
_ELEMENTWISE = {
    **dict.fromkeys(["abs", "log", "log2", "log10", "exp", "exp2", "exp10"], 1),
    **{f"np.{name}": 1 for name in _OF_NUMPY.split()},
    **{"np.minimum": 2, "np.maximum": 2, "np.power": 2, "np.clip": 3, "np.where": 3},
}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_LOGIC = (ast.BitAnd, ast.BitOr)
# formulaic pastes a transform's text into code, where these characters could end a string.
_QUOTES = set("\"'\\`")
# Python's integers have no limit, so 9**9**9 would run for days. Constants must stay below this.
_LARGEST = 2**62
# These limit the memory that a transform can ask for, and the work of parsing one factor.
_MOST_COLUMNS = 4096
_LONGEST_TEXT = 2000


class UnsafeFormula(ValueError):
    def __init__(self, part: str) -> None:
        super().__init__(
            f"the formula has {part[:80]!r}, but in a file it may hold only columns, arithmetic "
            "and formulaic's own transforms. Compute that as a column of the frame"
        )


def _bound(node: ast.expr) -> float:
    """A bound on the size of any integer that an expression of numbers alone can give.

    For any other expression, such as one with a column, it is inf.
    """
    match node:
        case ast.Constant(int() | float() as value):
            return max(abs(value), 1)
        case ast.Attribute() if ast.unparse(node) == "np.pi":
            return 4
        case ast.UnaryOp(_, operand):
            return _bound(operand) + 1
        case ast.BinOp(left, ast.Pow(), right) if max(_bound(left), _bound(right)) <= _LARGEST:
            return 2 ** min(_bound(right) * math.log2(_bound(left)), 64)
        case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS):
            return 2 * _bound(left) * _bound(right)
        case ast.Call(function, [argument], []) if _ELEMENTWISE.get(ast.unparse(function)) == 1:
            return _bound(argument)
    return math.inf


def _is_sized_sanely(call: ast.Call) -> bool:
    """Whether a transform asks for no more than `_MOST_COLUMNS` columns."""
    sizes = call.args[1:2] + [x.value for x in call.keywords if x.arg in ("df", "degree", "levels")]
    return ast.unparse(call.func) not in _SIZED or all(_bound(x) <= _MOST_COLUMNS for x in sizes)


def _columns_in(node: ast.expr) -> set[str]:
    """The columns of an expression. It raises unless every part of it is of a kind known here."""
    if _bound(node) <= _LARGEST:
        return set()
    match node:
        case ast.Name() | ast.Attribute() if ast.unparse(node) in _CONTRASTS:
            return set()
        case ast.Name(name):
            return {name}
        case ast.Constant(str() as text) if text.isprintable() and not _QUOTES & set(text):
            return set()
        case ast.Constant(float() | None):
            return set()
        case ast.List(parts) | ast.Tuple(parts):
            return _columns_of_all(parts)
        case ast.Dict(keys, values) if all(keys):
            return _columns_of_all([*keys, *values])
        case ast.UnaryOp(_, operand):
            return _columns_in(operand)
        case ast.Compare(left, _, others):
            return _columns_of_all([left, *others])
        case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS + _LOGIC):
            if columns := _columns_of_all([left, right]):
                return columns
        case ast.Call(ast.Name("Q"), [ast.Constant(str() as name) as text], []):
            return _columns_in(text) | {name}
        case ast.Call(function, arguments, []) if ast.unparse(function) in _ELEMENTWISE:
            if len(arguments) == _ELEMENTWISE[ast.unparse(function)]:
                return _columns_of_all(arguments)
        case ast.Call(function, arguments, options) if ast.unparse(function) in _TRANSFORMS:
            names = [option.arg or "_" for option in options]
            hidden = any(name.startswith("_") or name == "hash_func" for name in names)
            if not hidden and _is_sized_sanely(node):
                return _columns_of_all([*arguments, *(option.value for option in options)])
    raise UnsafeFormula(ast.unparse(node))


def _columns_of_all(nodes: list[Any]) -> set[str]:
    return set().union(*map(_columns_in, nodes))


def _columns_of_factor(text: str, method: str) -> set[str]:
    """The columns of one factor. `method` is how formulaic evaluates it; "lookup" runs no code."""
    if method == "lookup":
        return {text}
    if len(text) > _LONGEST_TEXT:
        raise UnsafeFormula(text)
    # formulaic's own treatment of `back ticks`, so that what is checked is what would run.
    sanitized = optional("formulaic.utils.code", "formula").sanitize_variable_names
    aliases: dict[str, str] = {}
    try:
        node = ast.parse(sanitized(text, {}, aliases), mode="eval").body
    except SyntaxError:
        raise UnsafeFormula(text) from None
    if method != "python" and not isinstance(node, ast.Constant):
        raise UnsafeFormula(text)
    return {aliases.get(name, name) for name in _columns_in(node)}


class StoredFormula(NamedTuple):
    """formulaic's specification of a fitted formula, as lists and dicts."""

    terms: list[list[list[str]]]  # for each factor of each term: its text, and how it is evaluated
    transforms: dict[str, Any]  # what each transform learnt from the data, such as a mean
    factors: dict[str, list[Any]]  # for each factor: its kind, and its categories or None

    @classmethod
    def of(cls, spec: Any) -> Self:
        """From formulaic's specification. It raises if that could not be loaded again."""
        described = lambda term: [[x.expr, x.eval_method.value] for x in term.factors]
        categories = categories_of(spec)
        kinds = {text: kind.value for text, (kind, _) in spec.encoder_state.items()}
        factors = {text: [kind, categories.get(text)] for text, kind in kinds.items()}
        stored = cls(list(map(described, spec.formula)), spec.transform_state, factors)
        stored.columns()  # for its check
        return stored

    def columns(self) -> Names:
        """The columns that the formula needs. It raises if anything in it is not allowed."""
        of_factors = (_columns_of_factor(*factor) for term in self.terms for factor in term)
        return tuple(sorted(set().union(*of_factors)))

    def spec(self) -> Any:
        """formulaic's specification again. Nothing is parsed or evaluated to make it."""
        self.columns()  # for its check
        formulaic = optional("formulaic", "formula")
        types = optional("formulaic.parser.types", "formula")
        factor = lambda text, method: types.Factor(text, eval_method=method)
        terms = [types.Term([factor(*each) for each in term]) for term in self.terms]
        encoders = {
            text: (types.Factor.Kind(kind), {} if levels is None else {"categories": levels})
            for text, (kind, levels) in self.factors.items()
        }
        return formulaic.ModelSpec(
            formula=formulaic.SimpleFormula(terms, _ordering="none"),
            na_action="raise",
            transform_state=self.transforms,
            encoder_state=encoders,
        )
