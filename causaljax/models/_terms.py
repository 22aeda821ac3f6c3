"""Terms, given as a formula or a list of names, parsed into products of factors."""

import ast
import functools
import math
import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.utils.code import sanitize_variable_names

from causaljax._errors import DataError

Terms = str | Sequence[Hashable]
MAX_COLUMNS = 2000
_MAX_EXPANSION = 50_000  # products that the parser may form before it removes the repeats


_OF_NUMBERS = {"_truth", "log", "log1p", "log2", "log10", "exp", "sqrt", "abs"}
_OF_NUMBERS |= {"center", "scale", "standardize", "poly", "bs", "cr", "cc"}


class _Logic(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _truth_of(node.left), _truth_of(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = _truth_of(node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if getattr(node.func, "attr", "") in ("where", "mask"):
            node.args[:1] = map(_truth_of, node.args[:1])
        return node


def _truth_of(operand: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("_truth", ast.Load()), [operand], [])


def _is_number(node: ast.AST) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return bool(node.elts) and all(map(_is_number, node.elts))
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float)


def _numeric_operands(node: ast.AST) -> list[ast.expr]:
    """Of arithmetic, of a condition, or of a comparison with a number."""
    if isinstance(node, ast.BinOp):
        return [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return [node.operand]
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return sides if any(map(_is_number, sides)) else []
    if not isinstance(node, ast.Call):
        return []
    name = getattr(node.func, "attr", getattr(node.func, "id", ""))
    if isinstance(node.func, ast.Attribute) and name in ("isin", "eq", "ne", "between"):
        return [node.func.value] if node.args and _is_number(node.args[0]) else []
    return node.args[:1] if name in _OF_NUMBERS else []


class Factor(NamedTuple):
    """A column by name or, if `is_code`, a Python expression."""

    source: Any
    is_code: bool = False

    def __str__(self) -> str:
        return str(self.source)

    def code(self) -> tuple[str, dict[str, str]]:
        """Valid Python, and the column that each stand-in for a `quoted name` refers to.

        Columns arrive as floats, so each condition, as for &, | and ~, goes through `_truth()`.
        """
        aliases: dict[str, str] = {}
        code = sanitize_variable_names(self.source, {}, aliases, template="_column_{}")
        if re.search(r"[&|~]|\.where|\.mask", code):
            code = ast.unparse(_Logic().visit(ast.parse(code, mode="eval")))
        return code, aliases

    def variables_under(self, attributes: Collection[str]) -> set[Any]:
        """The names that it passes to one of these functions or methods, as in x.fillna(0)."""
        if not self.is_code:
            return set()
        code, aliases = self.code()
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
        parts = [n.value for n in nodes if isinstance(n, ast.Attribute) and n.attr in attributes]
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            function = call.func
            owner = getattr(getattr(function, "value", function), "id", None)
            if owner in attributes or (
                owner in ("np", "pd") and getattr(function, "attr", "") in attributes
            ):
                parts += call.args[:1]
        names = (Factor(ast.unparse(part), True).variables((), ()) for part in parts)
        return {aliases.get(name, name) for found in names for name in found}

    def operands(self) -> dict[Any, bool]:
        """The columns that it computes with, and whether only numbers can serve there."""
        code, aliases = self.code()
        found: dict[Any, bool] = {}
        for node in ast.walk(ast.parse(code, mode="eval")):
            joins = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
            parts = _numeric_operands(node)
            strict = not joins or any(map(_is_number, parts))
            if strict or not (code.startswith("C(") or set(code) & {"'", '"'}):
                for name in (aliases.get(p.id, p.id) for p in parts if isinstance(p, ast.Name)):
                    found[name] = strict or found.get(name, False)
        return found

    def variables(self, columns: Collection[Any], builtin: Collection[str]) -> list[Any]:
        """The columns that it needs, whether or not they exist."""
        if not self.is_code:
            return [self.source]
        code, aliases = self.code()
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {id(call.func) for call in calls}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        local = {name.id for name in names if isinstance(name.ctx, ast.Store)}
        local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        found = [
            aliases.get(n.id, n.id) for n in names if id(n) not in called and n.id not in local
        ]
        quoted = [
            call.args[0].value
            for call in calls
            if getattr(call.func, "id", None) == "Q"
            and call.args
            and isinstance(call.args[0], ast.Constant)
        ]
        needed = [name for name in found if name in columns or name not in builtin]
        return list(dict.fromkeys(needed + quoted))


class Parsed(NamedTuple):
    intercept: bool
    products: tuple[tuple[Factor, ...], ...]

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for product in self.products for factor in product))


def freeze(terms: Terms, option: str = "terms") -> Terms:
    """Hashable terms that are known to parse."""
    if not isinstance(terms, str):
        if not isinstance(terms, Iterable) or isinstance(terms, set | frozenset):
            raise DataError(
                f"{option} must be a formula such as 'age + sex', or a list of column names, "
                f"not {terms!r}."
            )
        terms = tuple(terms)
        if not all(isinstance(name, Hashable) for name in terms):
            raise DataError(f"{option} must be a flat list of column names, not {list(terms)!r}.")
    parse(terms)
    return terms


@functools.lru_cache(maxsize=256)
def parse(terms: Terms) -> Parsed:
    if isinstance(terms, str):
        parsed = _parse_formula(terms)
    else:
        parsed = Parsed(
            True, tuple((n if isinstance(n, Factor) else Factor(n),) for n in dict.fromkeys(terms))
        )
    if len(parsed.products) > MAX_COLUMNS:
        raise DataError(
            f"The model has {len(parsed.products):,} terms, and the limit is {MAX_COLUMNS:,}. "
            "Use fewer covariates or interactions."
        )
    return parsed


def _parse_formula(text: str) -> Parsed:
    if not text.strip():
        raise DataError("The formula is empty. Name the covariates, or write '1' for none.")
    try:
        if _expansion(DefaultFormulaParser().get_ast(text)) > _MAX_EXPANSION:
            raise DataError(
                f"The formula expands to more than {_MAX_EXPANSION:,} products, and a model is "
                f"limited to {MAX_COLUMNS:,} terms. Lower its powers, or list the interactions."
            )
        formula = Formula(text)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).split("\n")[0]
        raise DataError(
            f"The formula {text[:200]!r} cannot be read: {reason} Put unusual column names in "
            "`backticks`, or give a list of names."
        ) from None
    if not isinstance(formula, SimpleFormula):
        raise DataError(f"Give only the right side of a formula, in one part, not {text!r}.")
    products = []
    for term in formula:
        kinds = {factor.expr: factor.eval_method.value for factor in term.factors}
        if "literal" in kinds.values() and len(kinds) > 1:
            raise DataError(f"Write arithmetic inside I(), as in I(2 * age), not as '{term}'.")
        products.append(
            tuple(Factor(e, kind == "python") for e, kind in kinds.items() if kind != "literal")
        )
    return Parsed(() in products, tuple(product for product in products if product))


def _expansion(root: Any) -> float:
    """A bound on the terms that the parser will form, found without forming them."""
    nodes, sizes = [root], dict[int, float]()
    for node in nodes:  # a queue, since a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        parts = [sizes[id(child)] for child in getattr(node, "args", ())]
        symbol = node.operator.symbol if parts else None
        if symbol in ("**", "^"):
            if parts[0] == 1:  # in a formula a power means interactions, and one term has none
                raise DataError(
                    f"A power of one term does nothing in a formula. Write I({node.args[0]}**2)."
                )
            power = getattr(node.args[1], "token", "")
            times = int(power) if power.isdigit() else 1
            size = math.inf if times > 64 else parts[0] ** times
        elif symbol == ":":
            size = math.prod(parts)
        else:
            size = max(1, sum(parts)) + (math.prod(parts) if symbol == "*" else 0)
        if size > _MAX_EXPANSION:
            return size
        sizes[id(node)] = size
    return sizes[id(root)]


class Design(NamedTuple):
    """A request for a matrix. The `role` says what it is for:

    "linear" has the intercept column. "verbatim" keeps its redundant columns too, and "penalised"
    those that are not constant. "index" and "tree" have no intercept column. "score" is one column
    of probabilities, and "curve" is a marginal model.
    """

    terms: tuple[Terms, ...]
    role: str = "linear"

    @property
    def key(self) -> str:
        return repr(tuple(self))

    @property
    def drops_intercept(self) -> bool:
        """Factors are coded as if beside an intercept, which is then left out."""
        return self.role in ("index", "tree", "score")

    @property
    def parsed(self) -> Parsed:
        """The union of the terms."""
        parts = [parse(terms) for terms in self.terms]
        products = {frozenset(p): p for part in parts for p in part.products}
        intercept = self.drops_intercept or any(part.intercept for part in parts)
        return Parsed(intercept, tuple(products.values()))
