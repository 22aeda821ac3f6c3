"""One factor of a formula, and the columns that its code uses."""

import ast
import re
from collections.abc import Collection
from typing import Any, NamedTuple

from formulaic.utils.code import sanitize_variable_names

_OF_NUMBERS = {"_truth", "log", "log1p", "log2", "log10", "exp", "sqrt", "abs"}
_OF_NUMBERS |= {"center", "scale", "standardize", "poly", "bs", "cr", "cc"}
_ELEMENTWISE = {"I", "log", "exp", "np.log", "np.exp", "np.sqrt", "np.abs", "np.sin", "np.cos"}
_STANDARDISING = {"center", "scale"}
_ARITHMETIC = (
    *(ast.Expression, ast.Call, ast.Attribute, ast.Name, ast.Load, ast.Constant),
    *(ast.BinOp, ast.UnaryOp, ast.USub, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow),
)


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
    """Return the operands that must be numbers: those of arithmetic, logic or such a comparison."""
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
    """The name of a column or, if `is_code`, a Python expression in the columns."""

    source: Any
    is_code: bool = False

    def __str__(self) -> str:
        return str(self.source)

    def code(self) -> tuple[str, dict[str, str]]:
        """Return the factor as valid Python, and the column that each `quoted name` means.

        Columns arrive as floats, so each operand of &, | and ~ is first passed to `_truth()`.
        """
        aliases: dict[str, str] = {}
        code = sanitize_variable_names(self.source, {}, aliases, template="_column_{}")
        if re.search(r"[&|~]|\.where|\.mask", code):
            code = ast.unparse(_Logic().visit(ast.parse(code, mode="eval")))
        return code, aliases

    @property
    def is_arithmetic(self) -> bool:
        """Whether it is a column, or arithmetic on columns that NumPy and JAX do alike.

        That includes center() and scale(), which can be told how many times each row counts.
        """
        if not self.is_code:
            return True
        nodes = list(ast.walk(ast.parse(self.code()[0], mode="eval")))
        named = (ast.unparse(n.func) for n in nodes if isinstance(n, ast.Call))
        reached = (ast.unparse(n) for n in nodes if isinstance(n, ast.Attribute))
        is_known = {*named, *reached} <= _ELEMENTWISE | _STANDARDISING
        return is_known and all(isinstance(node, _ARITHMETIC) for node in nodes)

    @property
    def standardises(self) -> bool:
        """Whether it calls center() or scale(), and so depends on which rows are used."""
        if not self.is_code:
            return False
        nodes = ast.walk(ast.parse(self.code()[0], mode="eval"))
        return any(isinstance(n, ast.Call) and ast.unparse(n.func) in _STANDARDISING for n in nodes)

    @property
    def is_column_as_factor(self) -> bool:
        """Whether it is C() of one column as that stands, such as C(education)."""
        call = ast.parse(self.code()[0], mode="eval").body if self.is_code else None
        if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "C" and call.args):
            return False
        inner = call.args[0]
        is_quoted = isinstance(inner, ast.Call) and ast.unparse(inner.func) == "Q"
        return is_quoted or isinstance(inner, ast.Name)

    def variables_under(self, attributes: Collection[str]) -> set[Any]:
        """List the names that it passes to one of these functions or methods, as in x.fillna(0)."""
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
        """Map each column that it computes with to whether that column must hold numbers."""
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
        """Return the columns that it needs, whether or not the data has them."""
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
