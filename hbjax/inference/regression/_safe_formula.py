"""A fitted formula as plain values, for a file. formulaic runs a formula as Python, so one is let
in only if it holds nothing but columns, numbers, arithmetic and the transforms named here.
"""

import ast
from typing import Any, NamedTuple, Self

from hbjax._core.extras import optional
from hbjax._core.types import Names
from hbjax.inference.regression._formula import categories_of

_CONTRASTS = {"Treatment", "Poly", "Sum", "Helmert", "Diff"} | {
    f"contr.{name}" for name in ("treatment", "SAS", "poly", "sum", "helmert", "diff", "custom")
}
_TRANSFORMS = {"C", "I", "Q", "hashed", "center", "scale", "standardize", "poly"}
_TRANSFORMS |= {"bs", "cc", "cr", "cs", "log", "log2", "log10", "exp", "exp2", "exp10"}
# formulaic offers all of NumPy. These few work on each row by itself, and touch nothing else.
_OF_NUMPY = "abs sqrt square log log1p log2 log10 exp expm1 sin cos tanh floor ceil sign"
_OF_NUMPY += " minimum maximum clip where power"
_FUNCTIONS = _CONTRASTS | _TRANSFORMS | {"abs"} | {f"np.{name}" for name in _OF_NUMPY.split()}
_OPERATORS = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow
_OPERATORS += ast.BitAnd, ast.BitOr  # type: ignore[assignment]
# formulaic pastes a transform's text into code, where these characters could end a string.
_QUOTES = set("\"'\\`")
_LARGEST_EXPONENT = 64


class UnsafeFormula(ValueError):
    def __init__(self, part: str) -> None:
        super().__init__(
            f"the formula has {part[:80]!r}, but in a file it may hold only columns, arithmetic "
            "and formulaic's own transforms. Compute that as a column of the frame"
        )


def _is_number(node: ast.expr) -> bool:
    inner = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(inner, ast.Constant) and isinstance(inner.value, int | float)


def _columns_in(node: ast.expr) -> set[str]:
    """The columns of an expression. It raises unless every part of it is of a kind known here."""
    match node:
        case ast.Name() | ast.Attribute() if ast.unparse(node) in {*_CONTRASTS, "np.pi"}:
            return set()
        case ast.Name(name):
            return {name}
        case ast.Constant(str() as text) if text.isprintable() and not _QUOTES & set(text):
            return set()
        case ast.Constant(int() | float() | None):
            return set()
        case ast.List(parts) | ast.Tuple(parts):
            return _columns_of_all(parts)
        case ast.Dict(keys, values) if all(keys):
            return _columns_of_all([*keys, *values])
        case ast.UnaryOp(_, operand):
            return _columns_in(operand)
        case ast.Compare(left, _, others):
            return _columns_of_all([left, *others])
        case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS):
            columns = _columns_of_all([left, right])
            if columns or _is_small_sum(node):
                return columns
        case ast.Call(ast.Name("Q"), [ast.Constant(str() as name) as text], []):
            return _columns_in(text) | {name}
        case ast.Call(function, arguments, options) if ast.unparse(function) in _FUNCTIONS:
            names = [option.arg or "_" for option in options]
            if not any(name.startswith("_") or name in ("out", "hash_func") for name in names):
                return _columns_of_all([*arguments, *(option.value for option in options)])
    raise UnsafeFormula(ast.unparse(node))


def _columns_of_all(nodes: list[Any]) -> set[str]:
    return set().union(*map(_columns_in, nodes))


def _is_small_sum(node: ast.expr) -> bool:
    """Whether arithmetic without a column is sure to end, as 9**9**9 and [0] * 10**12 are not."""
    if not isinstance(node, ast.BinOp):
        return _is_number(node) or ast.unparse(node) == "np.pi"
    if isinstance(node.op, ast.Pow):
        plain = _is_number(node.left) and _is_number(node.right)
        return plain and abs(ast.literal_eval(node.right)) <= _LARGEST_EXPONENT
    return _is_small_sum(node.left) and _is_small_sum(node.right)


def _columns_of_factor(text: str, method: str) -> set[str]:
    if method == "lookup":
        return {text}
    # formulaic's own treatment of `back ticks`, so that what is checked is what would run.
    sanitized = optional("formulaic.utils.code", "formula").sanitize_variable_names
    aliases: dict[str, str] = {}
    try:
        node = ast.parse(sanitized(text, {}, aliases), mode="eval").body
    except SyntaxError:
        raise UnsafeFormula(text) from None
    if method != "python" and not _is_number(node):
        raise UnsafeFormula(text)
    return {aliases.get(name, name) for name in _columns_in(node)}


class StoredFormula(NamedTuple):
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
        stored.columns()
        return stored

    def columns(self) -> Names:
        """Those that it needs. It raises if the formula holds anything that is not allowed."""
        of_factors = (_columns_of_factor(*factor) for term in self.terms for factor in term)
        return tuple(sorted(set().union(*of_factors)))

    def spec(self) -> Any:
        """formulaic's specification again. Nothing is parsed or evaluated to make it."""
        self.columns()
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
